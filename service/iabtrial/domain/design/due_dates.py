"""When a participant's data are due. Days are calendar days in UTC."""

from datetime import date, timedelta
from functools import partial
from typing import Annotated, Literal

from pydantic import Field

from iabtrial.described import About, SeenBy, Topic, Until
from iabtrial.values import Count, DesignPart

Timing = Literal["upcoming", "due", "overdue"]
MAX_DAYS = 36_500
Days = Annotated[Count, Field(le=MAX_DAYS)]
_due = partial(About, topic=Topic.OUTCOME_DUE, seen_by=SeenBy.EVERYONE, until=Until.CLOSING)


def day_of(moment: str) -> date:
    """The day of a stored time."""
    return date.fromisoformat(moment[:10])


class OutcomeDue(DesignPart):
    days: Annotated[Days, _due("Days until the outcome is due")]
    """From the day of assignment. The list of participants then says who is overdue."""
    grace_days: Annotated[Days, _due("Days of grace")] = 7
    """After these it is overdue. By default 7."""

    def due_on(self, assigned: date) -> date:
        return assigned + timedelta(self.days)

    def assigned_between(self, timing: Timing, today: date) -> tuple[date, date]:
        """The first and last days of assignment that have this timing today."""
        last_due = today - timedelta(self.days)
        first_due = last_due - timedelta(self.grace_days)
        if timing == "overdue":
            return date.min, first_due - timedelta(1)
        if timing == "due":
            return first_due, last_due
        return last_due + timedelta(1), date.max

    def timing(self, assigned: date, today: date) -> Timing:
        first_due, last_due = self.assigned_between("due", today)
        if assigned < first_due:
            return "overdue"
        return "due" if assigned <= last_due else "upcoming"
