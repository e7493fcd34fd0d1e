"""What is recorded of one participant's outcome, and how a date becomes a time."""

from datetime import date, timedelta
from typing import Literal, NamedTuple

from iabtrial.errors import InvalidInput
from iabtrial.text import typed_number

TimeUnit = Literal["days", "weeks", "months", "years"]
DAYS_IN: dict[TimeUnit, float] = {"days": 1, "weeks": 7, "months": 365.25 / 12, "years": 365.25}

_TIME_ZONES = timedelta(1)
"""The service's days are those of UTC, and a site's calendar can be a day to either side."""


class Measured(NamedTuple):
    """One participant's outcome. Only a time has an `event`, which says whether it ended in one."""

    value: float | None = None
    event: bool | None = None

    def extends(self, earlier: "Measured") -> bool:
        """Whether this is the same follow-up, grown: a later event-free time, or an event after it."""
        if earlier.event is not False or earlier.value is None or self.value is None:
            return False
        return self.value > earlier.value

    def as_text(self) -> str:
        """A time as `event at 30` or `event-free at 30`, with every digit, so that `from_text` can read it back."""
        time = typed_number(self.value or 0.0)
        return f"event at {time}" if self.event else f"event-free at {time}"

    @classmethod
    def from_text(cls, text: str) -> "Measured":
        ending, _, time = text.partition(" at ")
        return cls(float(time), ending == "event")


NOTHING = Measured()


def time_between(start: date, end: date, unit: TimeUnit) -> float:
    """The time from one day to another. The day of the start is time 0."""
    if end < start:
        raise InvalidInput(f"The date {end} is before follow-up began, on {start}.", field="date")
    return (end - start).days / DAYS_IN[unit]


def time_since_assignment(assigned: date, end: date, unit: TimeUnit, today: date) -> float:
    if end > today + _TIME_ZONES:
        raise InvalidInput(f"The date {end} is in the future.", field="date")
    if end == assigned - _TIME_ZONES:
        return 0.0
    return time_between(assigned, end, unit)
