"""What a trial says of one site: whether it may enrol, and how many."""

from typing import Literal, NamedTuple

SiteStatus = Literal["open", "paused", "closed"]


class SiteRule(NamedTuple):
    status: SiteStatus = "open"
    target: int | None = None
    """How many it hopes to enrol. It limits nothing."""
    cap: int | None = None
    """The most that it may enrol. As with `max_participants`, those assigned in error count."""

    def state(self, enrolled: int) -> str:
        """The status, or `full` for an open site that has reached its cap."""
        is_full = self.cap is not None and enrolled >= self.cap
        return "full" if self.status == "open" and is_full else self.status
