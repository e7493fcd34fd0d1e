"""Creating a trial, and changing its status, arms and design."""

import secrets
from typing import Any

import sqlalchemy as sa

from iabtrial.domain.design.checks import check_new
from iabtrial.domain.design.spec import Design
from iabtrial.domain.events.conduct import ArmClosed, StatusChanged, TrialCreated, design_change
from iabtrial.domain.events.sites import SiteChanged, SiteValues
from iabtrial.domain.participants.sites import site_key
from iabtrial.domain.roles import Actor, Permission
from iabtrial.domain.trial import amendments
from iabtrial.domain.trial.state import TrialStatus
from iabtrial.errors import Conflict, InvalidInput
from iabtrial.messages.recruitment import SiteChange, SiteView
from iabtrial.messages.trials import ArmClosure, Locking, TrialView
from iabtrial.stats.allocation import secret_from_seed
from iabtrial.store.clock import timestamp
from iabtrial.store.database import Database
from iabtrial.store.ledger import Chain
from iabtrial.store.tables.trials import trials
from iabtrial.text import choose
from iabtrial.trials.disclosure import trial_view
from iabtrial.trials.recruitment import pending_count, site_view
from iabtrial.trials.sql_storage import row_of
from iabtrial.trials.transaction import changing


def create_trial(database: Database, actor: Actor, design: Design, *, draft: bool = False) -> TrialView:
    actor.require(Permission.ADMINISTER)
    check_new(design)
    secret = secrets.token_bytes(32) if design.seed is None else secret_from_seed(design.seed)
    event = TrialCreated.of(design, secret.hex(), draft=draft)
    trial = event.begin(secret.hex(), timestamp())
    chain = Chain(trial.id)
    chain.append(actor.name, actor.id, event.kind, event.data(), trial.created_at)
    with database.write_exclusively() as connection:
        if used := connection.scalar(sa.select(trials.c.id).where(sa.func.lower(trials.c.id) == trial.id.lower())):
            raise Conflict(f"There is already a trial {used!r}. Choose another id.", field="id")
        connection.execute(trials.insert(), row_of(trial, chain))
        chain.save(connection)
    return trial_view(actor, trial, chain)


def set_status(database: Database, actor: Actor, trial_id: str, status: TrialStatus, reason: str) -> TrialView:
    """Pause, resume or close enrolment, or lock the data. Asking for the current status changes nothing."""
    with changing(database, actor, Permission.MANAGE, trial_id) as transaction:
        before = transaction.trial.status
        if (before, status) == ("draft", "open"):
            raise Conflict("The trial is a draft, so there is nothing to resume. Open it instead.")
        if status != before:
            transaction.apply(StatusChanged(before=before, after=status, reason=reason))
    return trial_view(actor, transaction.trial, transaction.chain)


def open_trial(database: Database, actor: Actor, trial_id: str, reason: str) -> TrialView:
    """Open a draft for enrolment. A late repeat never resumes a trial that was paused since."""
    with changing(database, actor, Permission.MANAGE, trial_id) as transaction:
        status = transaction.trial.status
        if status == "draft":
            transaction.apply(StatusChanged(before="draft", after="open", reason=reason))
        elif status != "open":
            raise Conflict(f"The trial is {status}, and only a draft can be opened.", trial_status=status)
    return trial_view(actor, transaction.trial, transaction.chain)


def lock(database: Database, actor: Actor, trial_id: str, request: Locking) -> TrialView:
    """Lock the data, unless more are pending than the request allows for."""
    with changing(database, actor, Permission.MANAGE, trial_id) as transaction:
        status = transaction.trial.status
        if status == "closed" and request.pending is not None:
            pending = pending_count(transaction)
            if pending > request.pending:
                who = "1 participant is" if pending == 1 else f"{pending:,} participants are"
                raise Conflict(f"Nothing was locked, because {who} still pending.", pending=pending)
        if status != "locked":
            transaction.apply(StatusChanged(before=status, after="locked", reason=request.reason))
    return trial_view(actor, transaction.trial, transaction.chain)


def change_site(database: Database, actor: Actor, trial_id: str, change: SiteChange) -> SiteView:
    """Pause, close or reopen one site, or set its target or cap. Asking for what it has changes nothing."""
    with changing(database, actor, Permission.MANAGE, trial_id) as transaction:
        trial = transaction.trial
        if not trial.design.sites:
            raise InvalidInput(
                "The design lists no sites. Only a listed site has a status, target or cap.", field="site"
            )
        site = choose(change.site, trial.design.sites, "site", field="site")
        before = trial.site_rule(site)
        sizes = change.model_dump(include={"target", "cap"}, exclude_unset=True)
        after = before._replace(status=change.status or before.status, **sizes)
        if after != before:
            values = SiteValues.of(before), SiteValues.of(after)
            transaction.apply(SiteChanged(site=site, before=values[0], after=values[1], reason=change.reason))
        return site_view(transaction, site, trial.storage.site_counts(site_key(site)))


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
        document = design.resolved()
        event = design_change(trial, document, amendments.defaulted(design), reason)
        amendments.require_may_change(actor, trial, document)
        # Choosing a value that equals its default changes nothing yet, but it must then stay when others change.
        pins_a_default = not trial.enrolled and trial.defaulted not in (None, event.defaulted)
        if event.after or pins_a_default:
            transaction.apply(event)
    return trial_view(actor, trial, transaction.chain)
