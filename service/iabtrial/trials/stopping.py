"""Checking the design's stopping rules as outcomes arrive."""

from collections.abc import Iterator
from contextlib import contextmanager

from iabtrial.domain.crossings import look_is_due, newly_met
from iabtrial.domain.events.stopping import StoppingRuleMet
from iabtrial.domain.roles import SERVICE
from iabtrial.trials.transaction import TrialTransaction


@contextmanager
def watching(transaction: TrialTransaction) -> Iterator[None]:
    """Take a look after the block, if it carried the number of outcomes past a multiple of `look_every`."""
    trial = transaction.trial
    outcomes_before = trial.sums.outcomes()
    yield
    if not look_is_due(trial, outcomes_before):
        return
    met = newly_met(trial)
    if met is not None:
        transaction.apply(StoppingRuleMet.of(trial, met), actor=SERVICE)
