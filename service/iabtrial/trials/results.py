"""Unblinded results. Each read is in the ledger before anything is shown."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from iabtrial.domain.drawing import next_target
from iabtrial.domain.participant import Participant
from iabtrial.domain.roles import Actor
from iabtrial.messages.trials import Estimates, LedgerEntry, TrialView
from iabtrial.results.analysis import Settings
from iabtrial.stats.data import OFF_PROTOCOL, UNKNOWN, TrialData
from iabtrial.stats.two_stage import summarize_one
from iabtrial.store.database import Database
from iabtrial.store.tables.trials import assignments, ledger
from iabtrial.trials.audit import entry_view
from iabtrial.trials.disclosure import disclosing, trial_view
from iabtrial.trials.transaction import TrialTransaction

_CONDUCT = ("design_amended", "status_changed", "arm_closed", "stopping_rule_met")


def estimates(database: Database, actor: Actor, trial_id: str) -> Estimates:
    with disclosing(database, actor, trial_id, "estimates") as transaction:
        trial = transaction.trial
        summary = summarize_one(*trial.sums.centred("evidence"))
        return Estimates(
            arms=trial.design.arms, assigned=trial.assigned, probabilities=next_target(trial), **vars(summary)
        )


def participants(transaction: TrialTransaction) -> Iterator[Participant]:
    """Everyone, in order of enrolment, a few at a time, from a snapshot that the gate gave."""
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


def unblinded(
    database: Database, actor: Actor, trial_id: str, what: Literal["analysis", "results", "report"]
) -> Unblinded:
    with disclosing(database, actor, trial_id, what) as transaction:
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
