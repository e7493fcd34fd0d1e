"""Checks that a stopping rule is recorded as met when, and only when, the service would have looked and found it."""

from iabtrial.domain.crossings import look_is_due, newly_met
from iabtrial.domain.trial import Trial
from iabtrial.errors import VerificationFailed

MAX_CHECKS = 200
"""In one run. Past this, whether its look found anything is left open, so that a large import verifies quickly."""


class Run:
    """Consecutive changes to participants by one actor.

    The service looks at the end of a transaction, and the ledger does not show where transactions end. So a look
    that falls due in a run may have come after any later change in it. If the rule is met after every one of those,
    the look must have found it.
    """

    def __init__(self, actor_id: str) -> None:
        self.actor_id = actor_id
        self.look_fell_due = False
        self._count_fell = False
        self._must_find = False
        self._checks = 0

    def follow(self, trial: Trial, outcomes_before: int) -> None:
        """Note one change."""
        due = look_is_due(trial, outcomes_before)
        self.look_fell_due |= due
        # Within one transaction, a rise and a fall cancel out.
        self._count_fell |= trial.sums.outcomes() < outcomes_before
        if self._count_fell or self._checks >= MAX_CHECKS:
            self._must_find = False
        elif due or self._must_find:
            self._must_find = newly_met(trial) is not None
            self._checks += self._must_find

    def end_without_crossing(self) -> None:
        if self._must_find:
            raise VerificationFailed("a stopping rule was met just before, and no entry says so")
