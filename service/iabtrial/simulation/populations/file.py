"""Population files: JSON documents of compliance types, checked so that each error names its place."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from iabtrial.errors import InvalidInput
from iabtrial.outcomes.measured import TimeUnit
from iabtrial.simulation.populations.baseline import SHARE_TOLERANCE, BaselineVariable, Share
from iabtrial.stats.data import MAX_ARMS, OFF_PROTOCOL
from iabtrial.stats.survival import Measure
from iabtrial.text import choose
from iabtrial.values import Flag, Input, Name, Number, Positive, distinct

MAX_TYPES = 10_000
MAX_BASELINE_VARIABLES = 100
MAX_POINTS = 32
YES_NO_NOISE = "binary"

Proportion = Annotated[Number, Field(ge=0, le=1)]
Spread = Annotated[Number, Field(ge=0)]
EventFreeShares = Annotated[list[Annotated[Number, Field(gt=0, le=1)]], Field(min_length=1, max_length=MAX_POINTS)]


class ComplianceType(Input):
    share: Proportion
    final_share: Proportion | None = None
    """The share among the last participants, if compliance drifts. It moves there evenly from `share`."""
    takes: list[Name]
    """Someone who takes `off_protocol` has no active treatment, so they fare as on the control."""
    lost_in: list[Name] | None = None
    """The arms in which this type's outcome is never recorded."""

    @property
    def share_at_end(self) -> float:
        return self.share if self.final_share is None else self.final_share


class PopulationFile(Input):
    """What every population's file has."""

    description: str = ""
    arms: list[Name] = Field(min_length=2, max_length=MAX_ARMS)
    drift: Number = 0.0
    """The rise in the mean, or in `risk`, from the first participant to the last."""
    types: Sequence[ComplianceType]
    baseline: Annotated[dict[Name, BaselineVariable], Field(max_length=MAX_BASELINE_VARIABLES)] | None = None

    @field_validator("baseline")
    @classmethod
    def _check_baseline(cls, variables: dict[str, BaselineVariable] | None) -> dict[str, BaselineVariable] | None:
        distinct(variables or {}, "name")
        total = sum(each.score_explains for each in (variables or {}).values())
        if total >= 1:
            raise ValueError(
                f"Together these would explain {total:.0%} of the noise, which must be under 100%. A factor counts "
                "for more than its `explains`: 1.6 times as much with two equal levels."
            )
        return variables

    @field_validator("arms")
    @classmethod
    def _check_arms(cls, arms: list[str]) -> list[str]:
        distinct(arms, "arm")
        return arms

    @model_validator(mode="after")
    def _check_types(self) -> Self:
        for index, each in enumerate(self.types):
            self._check_one_for_each_arm(each.takes, f"types.{index}.takes")
            for arm, taken in enumerate(each.takes):
                _check_name(self.treatment_index, taken, f"types.{index}.takes.{arm}")
            for name in each.lost_in or ():
                _check_name(self.arm_index, name, f"types.{index}.lost_in")
        totals = {
            "shares": sum(each.share for each in self.types),
            "final shares": sum(each.share_at_end for each in self.types),
        }
        for name, total in totals.items():
            if abs(total - 1) > SHARE_TOLERANCE:
                raise ValueError(f"types: The {name} sum to {total:.6g}, but must sum to 1.")
        return self

    def _check_one_for_each_arm(self, values: Sequence[object], place: str, what: str = "entry") -> None:
        if len(values) != len(self.arms):
            raise ValueError(f"{place}: Needs one {what} for each of the {len(self.arms)} arms, but has {len(values)}.")

    def treatment_index(self, name: str) -> int:
        """Off protocol comes after the arms."""
        treatments = [*self.arms, OFF_PROTOCOL]
        return treatments.index(choose(name, treatments, "arm"))

    def arm_index(self, name: str) -> int:
        return self.arms.index(choose(name, self.arms, "arm"))


def _check_name(find: Callable[[str], int], name: str, place: str) -> None:
    try:
        find(name)
    except InvalidInput as error:
        raise ValueError(f"{place}: {error.message}") from None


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


class NumberType(ComplianceType):
    means: list[Number]
    noise_quantiles: tuple[Proportion, Proportion] = (0.0, 1.0)

    @field_validator("noise_quantiles")
    @classmethod
    def _check_quantiles(cls, quantiles: tuple[float, float]) -> tuple[float, float]:
        if quantiles[0] >= quantiles[1]:
            raise ValueError("The first quantile must be below the second.")
        return quantiles


class NumberFile(PopulationFile):
    types: list[NumberType] = Field(min_length=1, max_length=MAX_TYPES)
    noise: Noise

    @model_validator(mode="after")
    def _check_means(self) -> Self:
        for index, each in enumerate(self.types):
            self._check_one_for_each_arm(each.means, f"types.{index}.means")
            if self.noise.kind == YES_NO_NOISE:
                for arm, mean in enumerate(each.means):
                    self._check_probability(mean, f"types.{index}.means.{arm}")
        return self

    def _check_probability(self, mean: float, place: str) -> None:
        for value, cause in ((mean, ""), (round(mean + self.drift, 12), f" after a drift of {self.drift:g}")):
            if not 0 <= value <= 1:
                raise ValueError(f"{place}: With binary noise a mean is a probability, but it is {value:g}{cause}.")


class FollowUp(Input):
    horizon: Positive
    unit: TimeUnit | None = None
    """Of every time in the file. Without one, it is the trial's."""
    measure: Measure = "restricted_mean"
    recruitment_rate: Positive
    """Participants in each unit of time, who enter at even intervals."""
    lost: Share = 0.0
    """The share who would be lost by the horizon if no event came first. The hazard of loss is constant."""
    report_delay: Spread = 0.0
    """The mean wait, after the horizon, for any report but an event's. Waits run evenly from none to twice this."""
    lost_are_marked: Flag = True
    """If not, the lost stay pending until the lock."""


class EventType(ComplianceType):
    risk: Number = 0.0
    """Their extra risk under every treatment, as a share of the risk that all the treatments have in common."""


class EventFile(PopulationFile):
    types: list[EventType] = Field(min_length=1, max_length=MAX_TYPES)
    event_free: list[EventFreeShares]
    """For each treatment, the share event-free at evenly spaced times, the last of which is the horizon."""
    follow_up: FollowUp

    @model_validator(mode="after")
    def _check_curves(self) -> Self:
        self._check_one_for_each_arm(self.event_free, "event_free", "list")
        for arm, shares in zip(self.arms, self.event_free, strict=True):
            if any(later > earlier for earlier, later in pairwise(shares)):
                raise ValueError(f"event_free: The share event-free on {arm} cannot rise with time.")
        return self
