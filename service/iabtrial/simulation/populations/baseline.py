"""Simulated baseline variables: sites, stratum factors and covariates that predict part of a participant's noise.

Each is made from its own standard normal score. The scores are independent of one another, and correlated with the
normal score of the noise. So adding a variable to a population changes no outcome, and no true effect.
"""

from collections.abc import Sequence
from functools import cached_property
from statistics import NormalDist
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from iabtrial.domain.design.spec import MAX_SITES
from iabtrial.stats.data import Floats, share
from iabtrial.values import Input, Name, Number, distinct

SHARE_TOLERANCE = 1e-5

Share = Annotated[Number, Field(ge=0, lt=1)]

# The normal quantile is a smooth function of √(−2 log p), so a short table gives it to within 1e-6.
_RADII = np.linspace(np.sqrt(2 * np.log(2)), 9, 2049)
_DEPTHS = np.array([-NormalDist().inv_cdf(p) for p in np.exp(-(_RADII**2) / 2)])


def normal_quantile(p: Floats) -> Floats:
    radius = np.sqrt(-2 * np.log(np.maximum(np.minimum(p, 1 - p), 1e-17)))
    position = (radius - _RADII[0]) / (_RADII[1] - _RADII[0])
    index = position.astype(np.intp)
    depth: Floats = _DEPTHS[index] + (position - index) * np.diff(_DEPTHS)[index]
    return np.copysign(depth, p - 0.5)


class BaselineVariable(Input):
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

    @property
    def _shares(self) -> Floats:
        return share(np.array(self.shares or [1.0] * len(self.levels or ())))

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


def draw_baseline(variables: Sequence[BaselineVariable], noise_uniform: Floats, uniforms: Floats) -> Floats:
    """(..., B) values or NaN, from the (...) uniform number behind each one's noise, and (..., 2, B) fresh ones."""
    if not variables:
        return np.empty((*noise_uniform.shape, 0))
    fresh = normal_quantile(uniforms[..., 0, :])
    r = np.sqrt([variable.score_explains for variable in variables])
    # Taking this much of their part along r out of the fresh scores leaves the sums independent, with variance 1.
    taken_out = (fresh @ r) / (1 + np.sqrt(1 - r @ r))
    scores = fresh + (normal_quantile(noise_uniform) - taken_out)[..., None] * r
    values = np.stack([variable.values(scores[..., place]) for place, variable in enumerate(variables)], axis=-1)
    values[uniforms[..., 1, :] < [variable.missing for variable in variables]] = np.nan
    return values
