"""Unblinded results. Each read is in the ledger before anything is shown."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import sqlalchemy as sa

from iabtrial.domain.events import kinds_in
from iabtrial.domain.events.analyses import LookTaken
from iabtrial.domain.events.base import Category
from iabtrial.domain.participants.participant import Participant
from iabtrial.domain.participants.running_sums import RunningSums
from iabtrial.domain.roles import Actor
from iabtrial.domain.trial.analysis_data import trial_data
from iabtrial.domain.trial.look import Look
from iabtrial.domain.trial.randomisation import next_target
from iabtrial.messages.trials import Estimates, LedgerEntry, TrialView
from iabtrial.results.analysis import AnalysisSettings
from iabtrial.results.baseline import adjusting_for
from iabtrial.results.interim_analyses import reviewed_looks
from iabtrial.stats.data import TrialData
from iabtrial.stats.evidence import running_estimates
from iabtrial.store.database import Database
from iabtrial.store.tables.mail import harm_checks
from iabtrial.store.tables.trials import assignments, ledger
from iabtrial.trials.audit import entry_view
from iabtrial.trials.disclosure import disclosing, trial_view
from iabtrial.trials.looks import look_history
from iabtrial.trials.transaction import TrialTransaction

_MONITORED = kinds_in(Category.CONDUCT | Category.ANALYSIS | Category.CODE_BREAK)
_TIMES = (
    sa.select(assignments.c.assigned_at)
    .where(assignments.c.trial_id == sa.bindparam("trial"))
    .order_by(assignments.c.sequence)
)
_ALERTS = sa.select(harm_checks.c.raised_at).where(harm_checks.c.trial_id == sa.bindparam("trial"))


def estimates(database: Database, actor: Actor, trial_id: str) -> Estimates:
    with disclosing(database, actor, trial_id, "estimates") as transaction:
        trial = transaction.trial
        summary = running_estimates(*_sums(transaction).centred("evidence"))
        return Estimates(
            arms=trial.design.arms, assigned=trial.assigned, probabilities=next_target(trial), **vars(summary)
        )


def _sums(transaction: TrialTransaction) -> RunningSums:
    """The running sums or, for outcomes that those cannot hold, sums made afresh from every participant."""
    trial = transaction.trial
    kind = trial.design.outcome_kind
    if kind.is_analysed_as_recorded:
        return trial.sums
    sums = RunningSums(trial.design, lambda kind: {})
    values = kind.analysis_values(trial_data(trial)).tolist()
    for participant, value in zip(participants(transaction), values, strict=True):
        if not math.isnan(value):
            sums.replace(replace(participant, outcome=None), replace(participant, outcome=value))
    return sums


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
    settings: AnalysisSettings
    assigned_at: list[str]
    conduct: list[LedgerEntry]
    """The entries about the trial's conduct, its analyses and its code-breaks, oldest first."""
    alerts_raised_at: dict[str, str]
    """When each treatment last raised the harm alert, as far as the mail's checks have seen."""


def unblinded(
    database: Database,
    actor: Actor,
    trial_id: str,
    what: Literal["analysis", "results", "report"],
    adjust_for: Sequence[str] = (),
) -> Unblinded:
    with disclosing(database, actor, trial_id, what) as transaction:
        trial = transaction.trial
        times = transaction.connection.scalars(_TIMES, {"trial": trial_id}).all()
        events = transaction.connection.execute(
            ledger.select().where(ledger.c.chain == trial_id, ledger.c.kind.in_(_MONITORED))
        )
        conduct = sorted(map(entry_view, events.mappings()), key=lambda entry: entry.position)
        view = trial_view(actor, trial, transaction.chain)
        looks = [Look.model_validate(entry.data) for entry in conduct if entry.kind == LookTaken.kind]
        settings = AnalysisSettings.of_trial(trial)
        data = trial_data(trial)
        if settings.plan is not None and looks:
            history = look_history(transaction.connection, trial)
            settings = replace(settings, looks=reviewed_looks(looks, data, history, settings, settings.plan))
        raised_at = transaction.connection.scalar(_ALERTS, {"trial": trial_id}) or {}
        return Unblinded(view, data, adjusting_for(data, settings, adjust_for), list(times), conduct, raised_at)
