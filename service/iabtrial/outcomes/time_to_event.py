"""An outcome that is the time from assignment to an event, or for which someone is known to be free of it."""

import math
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Literal

from iabtrial.errors import Conflict, InvalidInput
from iabtrial.outcomes.base import Measured, OutcomeKind
from iabtrial.stats.survival import Horizon, Measure, is_complete

Unit = Literal["days", "weeks", "months", "years"]
DAYS_IN: dict[Unit, float] = {"days": 1, "weeks": 7, "months": 365.25 / 12, "years": 365.25}

_TIME_ZONES = timedelta(1)
"""The service's days are those of UTC, and a site's calendar can be a day to either side."""


@dataclass(frozen=True, kw_only=True)
class TimeToEvent(OutcomeKind):
    name = "time_to_event"

    horizon: float
    measure: Measure = "restricted_mean"
    unit: Unit = "days"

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
        return is_complete(measured.value, measured.event, self.horizon)

    def when_missing(self, measured: Measured) -> Measured:
        """The time so far stays, as a censored time. Dropping it would keep events and lose event-free time."""
        if self.is_final(measured):
            raise Conflict("Their follow-up is complete, so it cannot be missing. If it is wrong, correct it first.")
        return measured

    @property
    def compared_at(self) -> Horizon:
        return Horizon(self.horizon, self.measure)

    @property
    def is_proportion(self) -> bool:
        return self.measure == "event_free"

    @property
    def days_until_due(self) -> int:
        return math.ceil(self.horizon * DAYS_IN[self.unit])


def time_between(start: date, end: date, unit: Unit) -> float:
    """The day of the start is time 0."""
    if end < start:
        raise InvalidInput(f"The date {end} is before follow-up began, on {start}.", field="date")
    return (end - start).days / DAYS_IN[unit]


def time_since_assignment(assigned: date, end: date, unit: Unit, today: date) -> float:
    if end > today + _TIME_ZONES:
        raise InvalidInput(f"The date {end} is in the future.", field="date")
    if end == assigned - _TIME_ZONES:
        return 0.0
    return time_between(assigned, end, unit)
