"""Creating a trial, and changing its status, arms and design."""

import json
import secrets
from typing import Any

import sqlalchemy as sa

from iabtrial.domain.design import Design
from iabtrial.domain.roles import Actor, Permission
from iabtrial.domain.trial import Trial, TrialStatus, commitment
from iabtrial.domain.values import parse
from iabtrial.errors import Conflict, InvalidInput
from iabtrial.messages.trials import ArmClosure, TrialView
from iabtrial.stats.draw import secret_from_seed
from iabtrial.store.database import Database
from iabtrial.store.ledger import Chain
from iabtrial.store.tables.base import timestamp
from iabtrial.store.tables.trials import trials
from iabtrial.text import canonical, choose
from iabtrial.trials.disclosure import trial_view
from iabtrial.trials.transaction import changing

NEVER_CHANGE = ("id", "mode", "seed")
FROZEN = ("arms", "planned_size", "off_protocol", "stratify_by_site", "outcome.kind", "outcome.higher_is_better")
"""No amendment can change these, because what is already recorded would then mean something else."""


def create_trial(database: Database, actor: Actor, design: Design) -> TrialView:
    actor.require(Permission.ADMINISTER)
    document = design.resolved()
    secret = secrets.token_bytes(32) if design.seed is None else secret_from_seed(design.seed)
    trial = Trial(design.id, timestamp(), canonical(document), secret.hex())
    chain = Chain(trial.id)
    created = {"design": document, "secret_sha256": commitment(trial.secret)}
    chain.append(actor.name, actor.id, "trial_created", created, trial.created_at)
    with database.write_alone() as connection:
        if used := connection.scalar(sa.select(trials.c.id).where(sa.func.lower(trials.c.id) == trial.id.lower())):
            raise Conflict(f"There is already a trial {used!r}. Choose another id.", field="id")
        connection.execute(trials.insert(), trial.row() | {"ledger_length": chain.length, "ledger_head": chain.head})
        chain.save(connection)
    return trial_view(actor, trial, chain)


def set_status(database: Database, actor: Actor, trial_id: str, status: TrialStatus, reason: str) -> TrialView:
    """Pause, resume or close enrolment, or lock the data. Asking for the current status changes nothing."""
    with changing(database, actor, Permission.ADMINISTER, trial_id) as transaction:
        before = transaction.trial.status
        if status != before:
            transaction.trial.change_status(status)
            transaction.log("status_changed", {"before": before, "after": status, "reason": reason})
    return trial_view(actor, transaction.trial, transaction.chain)


def close_arm(database: Database, actor: Actor, trial_id: str, closure: ArmClosure) -> TrialView:
    """Assign nobody else to an arm. Its data stay, and its late outcomes still count."""
    with changing(database, actor, Permission.ADMINISTER, trial_id) as transaction:
        trial = transaction.trial
        arm = choose(closure.arm, trial.design.arms, "arm", field="arm")
        if arm not in trial.closed_arms:
            trial.close_arm(arm)
            transaction.log("arm_closed", {"arm": arm, "reason": closure.reason})
    return trial_view(actor, trial, transaction.chain)


def amend(database: Database, actor: Actor, trial_id: str, changes: dict[str, Any], reason: str | None) -> TrialView:
    """Change the design: freely before the first assignment, and after it as a numbered amendment with a reason.

    `outcome` and `stopping` are merged with their current values, and any other field is replaced whole.
    """
    with changing(database, actor, Permission.ADMINISTER, trial_id) as transaction:
        trial = transaction.trial
        old = json.loads(trial.design_text)
        merged = {name: old[name] | changes[name] for name in ("outcome", "stopping") if _is_object(changes, name)}
        new = parse(Design, old | changes | merged).resolved()
        if changed := [name for name in new if new[name] != old.get(name)]:
            _check_change(trial, old, new, reason)
            trial.change_design(new)
            transaction.log(
                "design_amended" if trial.enrolled else "design_revised",
                {
                    "number": trial.amendment,
                    "reason": reason,
                    "before": {name: old.get(name) for name in changed},
                    "after": {name: new[name] for name in changed},
                },
            )
    return trial_view(actor, trial, transaction.chain)


def _is_object(changes: dict[str, Any], name: str) -> bool:
    return isinstance(changes.get(name), dict)


def _check_change(trial: Trial, old: dict[str, Any], new: dict[str, Any], reason: str | None) -> None:
    for name in NEVER_CHANGE:
        if new[name] != old[name]:
            raise InvalidInput(f"A trial's {name} never changes. Create another trial instead.", field=name)
    if not trial.enrolled:
        return
    if reason is None:
        raise Conflict("The design was frozen at the first assignment. Make an amendment, with a reason.")
    for path in FROZEN:
        name, _, part = path.partition(".")
        if (new[name][part] != old[name][part]) if part else (new[name] != old[name]):
            raise Conflict(f"{path} cannot change once anyone is enrolled.", field=path)
    if bool(new["sites"]) != bool(old["sites"]) or not set(old["sites"]) <= set(new["sites"]):
        raise Conflict("Once anyone is enrolled, sites can only be added, to a trial that has sites.", field="sites")
    if new["strata"].keys() != old["strata"].keys() or any(
        not set(levels) <= set(new["strata"][factor]) for factor, levels in old["strata"].items()
    ):
        raise Conflict("Once anyone is enrolled, strata can only gain levels.", field="strata")
    if new["max_participants"] is not None and new["max_participants"] < trial.enrolled:
        raise Conflict(f"{trial.enrolled} participants are already enrolled.", field="max_participants")
