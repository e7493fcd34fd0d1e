"""When a participant's data are due. Days are calendar days in UTC."""

from datetime import date, timedelta
from typing import Annotated, Literal

from pydantic import Field

from iabtrial.values import Count, Input

Timing = Literal["upcoming", "due", "overdue"]
MAX_DAYS = 36_500
Days = Annotated[Count, Field(le=MAX_DAYS)]


def day_of(moment: str) -> date:
    """The day of a stored time."""
    return date.fromisoformat(moment[:10])


class OutcomeDue(Input):
    days: Days = Field(description="From the day of assignment to the day on which the outcome is due.")
    grace_days: Days = Field(7, description="How many days after that it can still come without being overdue.")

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
