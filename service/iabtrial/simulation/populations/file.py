"""The population file: a JSON document of compliance types, checked so that each error names its place."""

from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from iabtrial.errors import InvalidInput
from iabtrial.simulation.populations.baseline import SHARE_TOLERANCE, Fact
from iabtrial.stats.data import MAX_ARMS, OFF_PROTOCOL
from iabtrial.text import choose
from iabtrial.values import Input, Name, Number, distinct

MAX_TYPES = 10_000
MAX_FACTS = 100

Proportion = Annotated[Number, Field(ge=0, le=1)]
Spread = Annotated[Number, Field(ge=0)]


class Noise(Input):
    kind: Literal["normal", "uniform", "binary"]
    sd: Spread | None = None
    half_width: Spread | None = None

    @model_validator(mode="after")
    def _check_spread(self) -> Self:
        for kind, field in (("normal", "sd"), ("uniform", "half_width")):
            if (self.kind == kind) == (getattr(self, field) is None):
                raise ValueError(f"{self.kind} noise {'needs' if self.kind == kind else 'takes no'} {field}.")
        return self


class ComplianceType(Input):
    share: Proportion
    final_share: Proportion | None = None
    """The share among the last participants, if compliance drifts. It moves there evenly from `share`."""
    takes: list[Name]
    """Someone who takes `off_protocol` has no active treatment, so their mean is the control's."""
    means: list[Number]
    noise_quantiles: tuple[Proportion, Proportion] = (0.0, 1.0)
    lost_in: list[Name] | None = None
    """The arms in which this type's outcome is never recorded."""

    @property
    def share_at_end(self) -> float:
        return self.share if self.final_share is None else self.final_share

    @field_validator("noise_quantiles")
    @classmethod
    def _check_quantiles(cls, quantiles: tuple[float, float]) -> tuple[float, float]:
        if quantiles[0] >= quantiles[1]:
            raise ValueError("The first quantile must be below the second.")
        return quantiles


class PopulationFile(Input):
    description: str = ""
    arms: list[Name] = Field(min_length=2, max_length=MAX_ARMS)
    noise: Noise
    drift: Number = 0.0
    types: list[ComplianceType] = Field(min_length=1, max_length=MAX_TYPES)
    baseline: Annotated[dict[Name, Fact], Field(max_length=MAX_FACTS)] | None = None

    @field_validator("baseline")
    @classmethod
    def _check_baseline(cls, facts: dict[str, Fact] | None) -> dict[str, Fact] | None:
        distinct(facts or {}, "name")
        total = sum(fact.score_explains for fact in (facts or {}).values())
        if total >= 1:
            raise ValueError(
                f"Together these would explain {total:.0%} of the noise, which must be under 100%. A factor counts "
                "for more than its `explains`: 1.6 times as much with two equal levels."
            )
        return facts

    @field_validator("arms")
    @classmethod
    def _check_arms(cls, arms: list[str]) -> list[str]:
        distinct(arms, "arm")
        return arms

    @model_validator(mode="after")
    def _check_types(self) -> Self:
        for index, kind in enumerate(self.types):
            for field, values in (("takes", kind.takes), ("means", kind.means)):
                if len(values) != len(self.arms):
                    raise ValueError(
                        f"types.{index}.{field}: Needs one entry for each of the {len(self.arms)} arms, "
                        f"but has {len(values)}."
                    )
            for arm, (taken, mean) in enumerate(zip(kind.takes, kind.means, strict=True)):
                try:
                    self.treatment_index(taken)
                except InvalidInput as error:
                    raise ValueError(f"types.{index}.takes.{arm}: {error.message}") from None
                if self.noise.kind == "binary":
                    self._check_probability(mean, f"types.{index}.means.{arm}")
            for name in kind.lost_in or ():
                try:
                    self.arm_index(name)
                except InvalidInput as error:
                    raise ValueError(f"types.{index}.lost_in: {error.message}") from None
        totals = {
            "shares": sum(kind.share for kind in self.types),
            "final shares": sum(kind.share_at_end for kind in self.types),
        }
        for name, total in totals.items():
            if abs(total - 1) > SHARE_TOLERANCE:
                raise ValueError(f"types: The {name} sum to {total:.6g}, but must sum to 1.")
        return self

    def _check_probability(self, mean: float, place: str) -> None:
        for value, cause in ((mean, ""), (round(mean + self.drift, 12), f" after a drift of {self.drift:g}")):
            if not 0 <= value <= 1:
                raise ValueError(f"{place}: With binary noise a mean is a probability, but it is {value:g}{cause}.")

    def treatment_index(self, name: str) -> int:
        """Off protocol comes after the arms."""
        treatments = [*self.arms, OFF_PROTOCOL]
        return treatments.index(choose(name, treatments, "arm"))

    def arm_index(self, name: str) -> int:
        return self.arms.index(choose(name, self.arms, "arm"))
