"""Unblinded results. Each read is in the ledger before anything is shown."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from iabtrial.domain.participant import Participant
from iabtrial.domain.roles import Actor, Permission
from iabtrial.messages.trials import Estimates, LedgerEntry, TrialView
from iabtrial.results.analysis import Settings
from iabtrial.stats.data import OFF_PROTOCOL, UNKNOWN, TrialData
from iabtrial.stats.two_stage import summarize_one
from iabtrial.store.database import Database
from iabtrial.store.tables.trials import assignments, ledger
from iabtrial.trials.audit import entry_view, log_read
from iabtrial.trials.disclosure import trial_view
from iabtrial.trials.transaction import TrialTransaction, reading

_CONDUCT = ("design_amended", "status_changed", "arm_closed", "stopping_rule_met")


def estimates(database: Database, actor: Actor, trial_id: str) -> Estimates:
    log_read(database, actor, trial_id, "estimates")
    with reading(database, actor, Permission.UNBLIND, trial_id) as transaction:
        trial = transaction.trial
        summary = summarize_one(*trial.sums.centred("evidence"))
        return Estimates(
            arms=trial.design.arms, assigned=trial.assigned, probabilities=trial.next_target(), **vars(summary)
        )


@contextmanager
def exporting(database: Database, actor: Actor, trial_id: str, what: str) -> Iterator[TrialTransaction]:
    """A snapshot of the trial for an export in the format `what`. Pass it to `participants`."""
    log_read(database, actor, trial_id, what, kind="exported")
    with reading(database, actor, Permission.UNBLIND, trial_id) as transaction:
        yield transaction


def participants(transaction: TrialTransaction) -> Iterator[Participant]:
    """Everyone, in order of enrolment, a few at a time."""
    query = assignments.select().where(assignments.c.trial_id == transaction.trial.id).order_by(assignments.c.sequence)
    for row in transaction.connection.execute(query.execution_options(yield_per=2000)).mappings():
        yield Participant.from_row(row)


@dataclass(frozen=True)
class Unblinded:
    """Everything that a monitor sees, from one snapshot."""

    trial: TrialView
    data: TrialData
    settings: Settings
    assigned_at: list[str]
    conduct: list[LedgerEntry]
    """Amendments, changes of status, closed arms and stopping rules that were met, oldest first."""


def unblinded(database: Database, actor: Actor, trial_id: str, what: str) -> Unblinded:
    log_read(database, actor, trial_id, what)
    with reading(database, actor, Permission.UNBLIND, trial_id) as transaction:
        trial = transaction.trial
        arms = trial.design.arms
        index = {name: i for i, name in enumerate([*arms, OFF_PROTOCOL])} | {None: UNKNOWN}
        numbers, times, status = np.empty((trial.enrolled, 3 + len(arms))), [], []
        for row, each in zip(numbers, participants(transaction), strict=True):
            outcome = math.nan if each.outcome is None else each.outcome
            row[:] = [index[each.arm], index[each.treatment], outcome, *each.target]
            times.append(each.assigned_at)
            status.append(each.status)
        assigned, received = numbers[:, :2].T.astype(np.int64)
        data = TrialData(tuple(arms), assigned, received, numbers[:, 2], numbers[:, 3:], np.array(status, np.str_))
        events = transaction.connection.execute(
            ledger.select().where(ledger.c.chain == trial_id, ledger.c.kind.in_(_CONDUCT))
        )
        conduct = sorted(map(entry_view, events.mappings()), key=lambda entry: entry.position)
        view = trial_view(actor, trial, transaction.chain)
        return Unblinded(view, data, Settings.of(trial.design, trial.open_arms), times, conduct)
