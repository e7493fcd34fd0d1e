"""An outcome that is the time from assignment to an event, or for which someone is known to be free of it."""

import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from iabtrial.described import Until
from iabtrial.errors import Conflict, InvalidInput
from iabtrial.outcomes.base import EntryField, OutcomeKind, about_setting
from iabtrial.outcomes.measured import DAYS_IN, Measured, TimeUnit
from iabtrial.stats import survival
from iabtrial.stats.data import Floats, TrialData
from iabtrial.stats.plan import Plan
from iabtrial.stats.survival import ByCohort, Followed, Horizon, Measure
from iabtrial.text import typed_number
from iabtrial.values import Positive

_HORIZON = about_setting("Horizon", "How long each participant is followed.", until=Until.ENROLMENT, required=True)
_MEASURE = about_setting(
    "What is compared",
    "The restricted mean, which is the default, counts all the time up to the horizon. The share counts only who "
    "reaches it.",
    until=Until.ENROLMENT,
    choices={"restricted_mean": "Mean event-free time", "event_free": "Share event-free"},
)
_UNIT = about_setting(
    "Outcome’s unit", "For times and the horizon: days (the default), weeks, months or years.", until=Until.ENROLMENT
)


@dataclass(frozen=True, kw_only=True)
class TimeToEvent(OutcomeKind):
    name = "time_to_event"

    label = "Time to an event"
    is_analysed_as_recorded = False
    simulated_by = ("event_times",)

    horizon: Annotated[Positive, _HORIZON]
    measure: Annotated[Measure, _MEASURE] = "restricted_mean"
    unit: Annotated[TimeUnit, _UNIT] = "days"

    def __post_init__(self) -> None:
        if self.unit not in DAYS_IN:
            raise ValueError(f"The unit of a time to an event is days, weeks, months or years, not {self.unit!r}.")

    def check_value(self, value: float) -> None:
        if value < 0:
            raise InvalidInput(f"The time {value:.15g} is negative. It runs from assignment.", field="time")

    def check(self, measured: Measured) -> None:
        if measured.value is None:
            if measured.event is not None:
                raise InvalidInput("An event needs its time.", field="time")
            return
        if measured.event is None:
            message = "This trial's outcome is a time to an event. Give time and event, in place of outcome."
            raise InvalidInput(message, field="outcome")
        self.check_value(measured.value)

    def is_final(self, measured: Measured) -> bool:
        return survival.is_complete(measured.value, measured.event, self.horizon)

    def when_missing(self, measured: Measured) -> Measured:
        """Keep the time so far, as a censored time. Dropping it would keep events and lose event-free time."""
        if self.is_final(measured):
            raise Conflict("Their follow-up is complete, so it cannot be missing. If it is wrong, correct it first.")
        return measured

    @property
    def days_until_due(self) -> int:
        return math.ceil(self.horizon * DAYS_IN[self.unit])

    def entry_fields(self, outcome_name: str | None) -> list[EntryField]:
        question = f"{outcome_name}: has it happened?" if outcome_name else "Has the event happened?"
        until = f"Follow-up goes on until the event, or for {typed_number(self.horizon)} {self.unit}."
        which_day = "Of the event, or the last day on which they were known to be event-free."
        return [
            EntryField("event", question, until, "yes_no", {"yes": "Yes", "no": "No, event-free so far"}),
            EntryField("date", "Date", which_day, "date"),
            EntryField("time", f"Or {self.unit} since assignment", "The day of assignment is 0.", "unsigned_number"),
        ]

    def in_words(self, value: float, event: bool | None) -> str:
        ending = "Event" if event else "Event-free"
        return f"{ending} at {typed_number(round(value, 3))} {self.unit}"

    @property
    def time_unit(self) -> TimeUnit:
        return self.unit

    @property
    def columns(self) -> dict[str, str]:
        return {"time": "double", "event": "integer"}

    @property
    def compared_at(self) -> Horizon:
        return Horizon(self.horizon, self.measure)

    def analysis_values(self, data: TrialData) -> Floats:
        """Pseudo-values, made within each arm. There are none while some arm's follow-up falls short of the horizon."""
        values = np.full(len(data.assigned), np.nan)
        followed = Followed(data)
        if not followed.short_arms(self.compared_at):
            values[followed.rows] = survival.pseudo_values_by_arm(
                followed.arm, followed.time, followed.event, self.compared_at, followed.target
            )
        return values

    @property
    def is_proportion(self) -> bool:
        return self.measure == "event_free"

    def guarded(self, plan: Plan) -> Plan:
        return self.compared_at.applied_to(plan)

    @property
    def timing(self) -> ByCohort:
        return ByCohort(self.horizon)

    def from_population(self, values: Floats) -> Floats:
        return values
