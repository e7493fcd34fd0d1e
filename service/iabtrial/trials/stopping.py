"""Checking the design's stopping rules as outcomes arrive. It reads only running sums, so its cost never grows."""

from collections.abc import Iterator
from contextlib import contextmanager

from iabtrial.domain.roles import SERVICE
from iabtrial.stats.stopping import check_one
from iabtrial.store.tables.base import timestamp
from iabtrial.trials.transaction import TrialTransaction


@contextmanager
def watching(transaction: TrialTransaction) -> Iterator[None]:
    """Take a look after the block, if it carried the number of outcomes past a multiple of `look_every`."""
    trial = transaction.trial
    rule = trial.design.stopping_rule
    before = trial.sums.outcomes()
    yield
    if trial.sums.outcomes() // rule.look_every <= before // rule.look_every:
        return
    crossing = check_one(rule, trial.sums.centred("moments")[0], assigned=trial.enrolled, open_arms=trial.open_arms)
    if crossing is None:
        return
    arm = None if crossing.arm is None else trial.design.arms[crossing.arm]
    # Once each: a committee that resumes enrolment has already weighed this result.
    if all((earlier["rule"], earlier["arm"]) != (crossing.rule, arm) for earlier in trial.crossings):
        note_crossing(transaction, crossing.rule, arm)
        if trial.design.stopping.auto_pause and trial.status == "open":
            trial.change_status("paused")
            change = {"before": "open", "after": "paused", "reason": f"The {crossing.rule} rule was met."}
            transaction.log("status_changed", change, actor=SERVICE)


def note_crossing(transaction: TrialTransaction, rule: str, arm: str | None) -> None:
    trial = transaction.trial
    at = timestamp()
    crossing = {"rule": rule, "arm": arm, "enrolled": trial.enrolled, "outcomes": trial.sums.outcomes()}
    trial.crossings = [*trial.crossings, crossing | {"at": at}]
    transaction.log("stopping_rule_met", crossing, actor=SERVICE, at=at)
