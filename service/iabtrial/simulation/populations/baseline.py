"""Simulated baseline facts: sites, stratum factors and covariates that foretell part of a participant's noise.

Each fact is made from its own standard normal score. The scores are independent of one another, and correlated with
the normal score of the noise. So adding a fact to a population changes no outcome, and no true effect.
"""

from collections.abc import Sequence
from functools import cached_property
from statistics import NormalDist
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from iabtrial.domain.design.spec import MAX_SITES, Design
from iabtrial.errors import InvalidInput
from iabtrial.stats.data import Floats
from iabtrial.text import fold
from iabtrial.values import Input, Name, Number, distinct

SHARE_TOLERANCE = 1e-5

Share = Annotated[Number, Field(ge=0, lt=1)]


class Fact(Input):
    """A factor if it has `levels`, listed from the lowest outcomes to the highest, and otherwise a number."""

    explains: Share = 0.0
    """The share of the noise's variance."""
    missing: Share = 0.0
    levels: Annotated[list[Name], Field(min_length=1, max_length=MAX_SITES)] | None = None
    shares: list[Annotated[Number, Field(gt=0)]] | None = None
    mean: Number | None = None
    sd: Annotated[Number, Field(gt=0)] | None = None
    skew: Annotated[Number, Field(ge=0.01, le=3)] | None = None
    """Makes the number log-normal, with this sd on the log scale. A straight line is then the wrong model."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.levels is None:
            if self.shares is not None:
                raise ValueError("shares needs levels.")
            return self
        distinct(self.levels, "level")
        if (self.mean, self.sd, self.skew) != (None, None, None):
            raise ValueError("A factor has no mean, sd or skew.")
        shares = self.shares
        if shares is not None and (len(shares) != len(self.levels) or abs(sum(shares) - 1) > SHARE_TOLERANCE):
            raise ValueError("shares needs one entry for each level, and they must sum to 1.")
        if len(self.levels) == 1 and self.explains:
            raise ValueError("A factor with one level explains nothing.")
        return self

    @cached_property
    def _shares(self) -> list[float]:
        shares = self.shares or [1.0] * len(self.levels or ())
        return (np.array(shares) / sum(shares)).tolist()  # type: ignore[no-any-return]

    @cached_property
    def _cuts(self) -> list[float]:
        """The scores at which one level gives way to the next."""
        return [NormalDist().inv_cdf(min(below, 1 - 1e-12)) for below in np.cumsum(self._shares)[:-1]]

    @cached_property
    def score_explains(self) -> float:
        """What the score must explain. Levels keep only part of a score's variance, so for them it is more."""
        if self.levels is None or not self.explains:
            return self.explains
        densities = [0, *map(NormalDist().pdf, self._cuts), 0]
        kept = (np.diff(densities) ** 2 / self._shares).sum()
        return self.explains / float(kept)

    def values(self, score: Floats) -> Floats:
        """Numbers, or indices into `levels`."""
        if self.levels is not None:
            return np.searchsorted(self._cuts, score).astype(float)
        if self.skew is not None:
            score = np.expm1(self.skew * score - self.skew**2 / 2) / np.sqrt(np.expm1(self.skew**2))
        return (self.mean or 0) + (self.sd or 1) * score


def draw_facts(facts: Sequence[Fact], noise_score: Floats, scores: Floats, for_missing: Floats) -> Floats:
    """(..., B) values or NaN, from the noise's (...) normal score, and (..., B) fresh normal and uniform numbers."""
    r = np.sqrt([fact.score_explains for fact in facts])
    # Taking this much of their part along r out of the fresh scores leaves the sums independent, with variance 1.
    taken_out = (scores @ r) / (1 + np.sqrt(1 - r @ r))
    scores = scores + (noise_score - taken_out)[..., None] * r
    values = np.stack([fact.values(scores[..., place]) for place, fact in enumerate(facts)], axis=-1)
    values[for_missing < [fact.missing for fact in facts]] = np.nan
    return values


def design_facts(design: Design, given: dict[str, Fact]) -> dict[str, Fact]:
    """The design's site if it is balanced on, its factors and its covariates, each as the population has it.

    One that the population lacks is unrelated to outcomes.
    """
    balanced = {"site": design.sites or ["site"]} if design.stratify_by_site else {}
    balanced |= {factor: design.strata[factor] for factor in design.factors}
    by_key = {fold(name): fact for name, fact in given.items()}
    facts = {}
    for name, levels in balanced.items():
        facts[name] = by_key.get(fold(name), Fact(levels=levels))
        if name != "site" or design.sites or facts[name].levels is None:
            _check_levels(name, facts[name], levels)
        if facts[name].missing:
            raise InvalidInput(f"The trial balances on {name}, so the population cannot have it missing.")
    for name, spec in design.covariate_specs.items():
        facts[name] = by_key.get(fold(name), Fact(levels=spec.levels))
        _check_levels(name, facts[name], spec.levels)
    return facts


def _check_levels(name: str, fact: Fact, levels: list[str] | None) -> None:
    if sorted(map(fold, fact.levels or ())) != sorted(map(fold, levels or ())):
        ours, theirs = (
            f"has the levels {', '.join(each)}" if each else "is a number" for each in (levels, fact.levels)
        )
        raise InvalidInput(f"In the trial, {name} {ours}. In the population, it {theirs}. Make them the same.")


def design_fields(given: dict[str, Fact]) -> dict[str, object]:
    """For a design made from a population: balance on each factor that is never missing, and record the rest."""
    fields: dict[str, object] = {}
    strata, covariates = {}, {}
    for name, fact in given.items():
        if fact.levels is None:
            covariates[name] = {"kind": "number"}
        elif fact.missing:
            covariates[name] = fact.model_dump(include={"levels"})
        elif fold(name) == "site":
            fields |= {"sites": fact.levels, "stratify_by_site": True}
        else:
            strata[name] = fact.levels
    return fields | {name: value for name, value in (("strata", strata), ("covariates", covariates)) if value}
