"""Creating a trial, and changing its status, arms and design."""

import secrets
from typing import Any

import sqlalchemy as sa

from iabtrial.domain import amendments
from iabtrial.domain.design import Design
from iabtrial.domain.design_checks import check_new
from iabtrial.domain.events.conduct import ArmClosed, StatusChanged, TrialCreated, design_change
from iabtrial.domain.roles import Actor, Permission
from iabtrial.domain.trial import TrialStatus
from iabtrial.errors import Conflict
from iabtrial.messages.trials import ArmClosure, TrialView
from iabtrial.stats.draw import secret_from_seed
from iabtrial.store.database import Database
from iabtrial.store.ledger import Chain
from iabtrial.store.tables.base import timestamp
from iabtrial.store.tables.trials import trials
from iabtrial.text import choose
from iabtrial.trials.disclosure import trial_view
from iabtrial.trials.stored import row_of
from iabtrial.trials.transaction import changing


def create_trial(database: Database, actor: Actor, design: Design) -> TrialView:
    actor.require(Permission.ADMINISTER)
    check_new(design)
    secret = secrets.token_bytes(32) if design.seed is None else secret_from_seed(design.seed)
    event = TrialCreated.of(design, secret.hex())
    trial = event.begin(secret.hex(), timestamp())
    chain = Chain(trial.id)
    chain.append(actor.name, actor.id, event.kind, event.data(), trial.created_at)
    with database.write_alone() as connection:
        if used := connection.scalar(sa.select(trials.c.id).where(sa.func.lower(trials.c.id) == trial.id.lower())):
            raise Conflict(f"There is already a trial {used!r}. Choose another id.", field="id")
        connection.execute(trials.insert(), row_of(trial, chain))
        chain.save(connection)
    return trial_view(actor, trial, chain)


def set_status(database: Database, actor: Actor, trial_id: str, status: TrialStatus, reason: str) -> TrialView:
    """Pause, resume or close enrolment, or lock the data. Asking for the current status changes nothing."""
    with changing(database, actor, Permission.MANAGE, trial_id) as transaction:
        before = transaction.trial.status
        if status != before:
            transaction.apply(StatusChanged(before=before, after=status, reason=reason))
    return trial_view(actor, transaction.trial, transaction.chain)


def close_arm(database: Database, actor: Actor, trial_id: str, closure: ArmClosure) -> TrialView:
    """Assign nobody else to an arm. Its data stay, and its late outcomes still count."""
    with changing(database, actor, Permission.MANAGE, trial_id) as transaction:
        trial = transaction.trial
        arm = choose(closure.arm, trial.design.arms, "arm", field="arm")
        if arm not in trial.closed_arms:
            transaction.apply(ArmClosed(arm=arm, reason=closure.reason))
    return trial_view(actor, trial, transaction.chain)


def amend(database: Database, actor: Actor, trial_id: str, changes: dict[str, Any], reason: str | None) -> TrialView:
    """Change the design: freely before the first assignment, and after it as a numbered amendment with a reason."""
    with changing(database, actor, Permission.MANAGE, trial_id) as transaction:
        trial = transaction.trial
        design = amendments.amended(trial, changes)
        check_new(design, trial.design)
        event = design_change(trial, design.resolved(), amendments.defaulted(design), reason)
        # Choosing a value that equals its default changes nothing yet, but it must then stay when others change.
        pins_a_default = not trial.enrolled and trial.defaulted not in (None, event.defaulted)
        if event.after or pins_a_default:
            transaction.apply(event)
    return trial_view(actor, trial, transaction.chain)
