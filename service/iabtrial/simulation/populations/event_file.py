"""The file of an event-time population. Every time is in `follow_up.unit`."""

from itertools import pairwise
from typing import Annotated, Self

from pydantic import Field, model_validator

from iabtrial.outcomes.measured import TimeUnit
from iabtrial.simulation.populations.file import MAX_TYPES, Proportion, Spread
from iabtrial.stats.data import MAX_ARMS
from iabtrial.stats.survival import Measure
from iabtrial.values import Flag, Input, Name, Number, Positive

MAX_POINTS = 32

Shares = Annotated[list[Annotated[Number, Field(gt=0, le=1)]], Field(min_length=1, max_length=MAX_POINTS)]


class FollowUp(Input):
    horizon: Positive
    unit: TimeUnit | None = None
    """Without one, it is the trial's."""
    measure: Measure = "restricted_mean"
    recruitment_rate: Positive
    """Participants in each unit of time, who enter at even intervals."""
    lost: Annotated[Number, Field(ge=0, lt=1)] = 0.0
    """The share who would be lost by the horizon if no event came first. The hazard of loss is constant."""
    report_delay: Spread = 0.0
    """The mean wait, after the horizon, for any report but an event's. Waits run evenly from none to twice this."""
    lost_are_marked: Flag = True
    """If not, the lost stay pending until the lock."""


class EventType(Input):
    share: Proportion
    final_share: Proportion | None = None
    takes: list[Name]
    risk: Number = 0.0
    """Their extra risk under every treatment, as a share of the risk that all the treatments have in common."""


class EventPopulationFile(Input):
    description: str = ""
    arms: list[Name] = Field(min_length=2, max_length=MAX_ARMS)
    event_free: list[Shares]
    """For each treatment, the share event-free at evenly spaced times, the last of which is the horizon."""
    follow_up: FollowUp
    drift: Number = 0.0
    """The rise in `risk` from the first participant to the last. It is zero half-way."""
    types: list[EventType] = Field(min_length=1, max_length=MAX_TYPES)

    @model_validator(mode="after")
    def _check_curves(self) -> Self:
        if len(self.event_free) != len(self.arms):
            raise ValueError(
                f"event_free: Needs one list for each of the {len(self.arms)} arms, but has {len(self.event_free)}."
            )
        for arm, shares in zip(self.arms, self.event_free, strict=True):
            if any(later > earlier for earlier, later in pairwise(shares)):
                raise ValueError(f"event_free: The share event-free on {arm} cannot rise with time.")
        return self
