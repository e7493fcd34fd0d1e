"""Each notice about a trial: which ledger entry causes it, who is told, and what it says.

The words are chosen at the time of sending, from the disclosure gate's views. If the gate refuses, nothing is sent.
Subjects show on locked screens, so they name no arm, and hold nothing that a user typed but the trial's ID.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from typing import Any, NamedTuple

import sqlalchemy as sa

from iabtrial.domain.access.holders import Person
from iabtrial.domain.events.analyses import LookTaken, NoAnalysisMade
from iabtrial.domain.events.enrolment import Assigned
from iabtrial.domain.events.kits import CodeBroken, KitDispensed
from iabtrial.domain.roles import Actor, Permission, Role
from iabtrial.errors import Forbidden
from iabtrial.identity.transaction import roles_of
from iabtrial.store.database import Database
from iabtrial.store.tables.people import people, roles
from iabtrial.store.tables.trials import assignments
from iabtrial.trials.disclosure import assignment_reply
from iabtrial.trials.listing import overdue
from iabtrial.trials.sql_storage import trial_from_row, trial_row
from iabtrial.trials.stock import is_low, site_of_kit, stock_levels
from iabtrial.trials.transaction import TrialTransaction

Entry = sa.Row[Any]
Audience = Callable[[sa.Connection, Entry], list[str]]
REACHABLE = sa.and_(people.c.email.is_not(None), people.c.disabled_at.is_(None))


def people_with_role(connection: sa.Connection, trial_id: str, role: Role) -> list[str]:
    """The IDs of the people who have this role in the trial, and an address."""
    query = sa.select(people.c.id).join(roles).where(roles.c.trial_id == trial_id, roles.c.role == role, REACHABLE)
    return list(connection.scalars(query))


def _works_at(connection: sa.Connection, person_id: str, trial_id: str, site: str | None) -> bool:
    held = [each for each in roles_of(connection, person_id) if each.trial_id == trial_id]
    return any(each.actor("").works_at(site) for each in held)


def _whoever_acted(connection: sa.Connection, entry: Entry) -> list[str]:
    """The ID of the person who made the entry, if they have an address. A token is no person."""
    kind, _, person_id = entry.actor_id.partition(":")
    if kind != "person":
        return []
    return list(connection.scalars(sa.select(people.c.id).where(people.c.id == person_id, REACHABLE)))


def actor_of(connection: sa.Connection, person: Person, trial_id: str) -> Actor:
    """The person as an actor, in the role that they have now. Mail always treats an admin as blinded."""
    if person.admin:
        return Actor(f"person:{person.id}", person.name, "admin", blinded=True)
    for held in roles_of(connection, person.id):
        if held.trial_id == trial_id:
            return held.actor(person.name)
    raise Forbidden("They no longer have a role in this trial.")


class NoticeContext(NamedTuple):
    """What a notice is written from."""

    database: Database
    transaction: TrialTransaction
    """The trial as it stands, loaded for the reader."""
    about: dict[str, Any]


class NoticeText(NamedTuple):
    subject: str
    body: str
    page: str
    """The trial's page in the console at which to go on."""


@dataclass(frozen=True)
class NoticeKind:
    """One kind of letter about a trial."""

    label: str
    needs: Permission
    """What its reader must still be allowed when it is sent."""
    write: Callable[[NoticeContext], NoticeText | None]
    """Makes its text, or None if there is no longer anything to say."""


@dataclass(frozen=True)
class MailTrigger:
    """A notice that a kind of ledger entry causes, and who gets it."""

    notice: str
    audience: Audience
    keeps: tuple[str, ...]
    """The entry's fields that become the letter's `about`. Never an arm or a result."""

    def about(self, entry: Entry) -> dict[str, Any]:
        data = json.loads(entry.data)
        return {name: data[name] for name in self.keeps}


def moment(at: str) -> str:
    return f"{datetime.fromisoformat(at):%d %b %Y, %H:%M} UTC"


def _every(role: Role) -> Audience:
    return lambda connection, entry: people_with_role(connection, entry.chain, role)


def _confirmation(context: NoticeContext) -> NoticeText:
    transaction, about = context.transaction, context.about
    # By sequence number, since the participant's ID may have been corrected.
    this_one = assignments.c.trial_id == transaction.trial.id, assignments.c.sequence == about["sequence"]
    participant_id = transaction.connection.scalars(sa.select(assignments.c.participant_id).where(*this_one)).one()
    participant = transaction.participant(participant_id)
    shown = assignment_reply(transaction, participant)
    lines = [
        "You enrolled a participant.",
        "",
        f"Participant: {shown.participant_id}",
        f"Assigned to: {shown.arm}" if shown.kit is None else f"Kit:         {shown.kit}",
        f"Assigned:    {moment(shown.assigned_at)}",
        f"Reference:   {shown.assignment_id}",
    ]
    if participant.status in ("withdrawn", "in_error"):
        lines += ["", "They have since been withdrawn or marked in error. Read their record before you act on this."]
    return NoticeText("Assignment confirmed", "\n".join(lines), "participants")


def _analysis(context: NoticeContext) -> NoticeText:
    """Ask for the results to be read, in the same words whatever the occasion and whatever they show."""
    body = (
        "An analysis of the trial is ready. Please read it today: it may call for action. This message is always in "
        "the same words, and says nothing of the result."
    )
    return NoticeText("An analysis is ready", body, "results")


def _overdue(context: NoticeContext) -> NoticeText | None:
    """Count the overdue participants. Their IDs are left to the worklist, which is behind a sign-in."""
    actor, trial = context.transaction.actor, context.transaction.trial
    count = sum(1 for _ in overdue(context.database, actor, trial.id))
    if not count:
        return None
    who = "1 participant" if count == 1 else f"{count:,} participants"
    where = f" at {', '.join(actor.sites)}" if actor.sites else ""
    body = f"Data are overdue for {who}{where}. Their values must be recorded, or the outcome marked as missing."
    return NoticeText("Data are overdue", body, "participants?show=overdue")


def _code_break(context: NoticeContext) -> NoticeText:
    """Say whose code was broken. The reason is left out, since it may tell of their health or name the arm."""
    body = f"The code was broken for participant {context.about['participant_id']}. The audit trail says more."
    return NoticeText("Emergency code-break", body, "audit?kind=code_broken")


def _pharmacists_if_low(connection: sa.Connection, entry: Entry) -> list[str]:
    """The site's pharmacists, if the entry used a kit and any arm is now low there.

    It is any arm, and not only the kit's, because an admin can see which letters are waiting and could infer the arm.
    """
    data = json.loads(entry.data)
    code = data["kits"][0] if "kits" in data else data.get("kit")
    if code is None:
        return []
    trial = trial_from_row(trial_row(connection, entry.chain))
    site = site_of_kit(connection, entry.chain, code)
    if not is_low(connection, trial, site):
        return []
    pharmacists = people_with_role(connection, entry.chain, "pharmacist")
    return [each for each in pharmacists if _works_at(connection, each, entry.chain, site)]


def _low_stock(context: NoticeContext) -> NoticeText | None:
    """Name the sites whose stock is low, but no arm or count."""
    transaction = context.transaction
    sites = dict.fromkeys(level.site or "(no site)" for level in stock_levels(transaction) if level.low)
    if not sites or transaction.trial.enrolment_ended:
        return None
    body = "Kits are running low. A site cannot enrol once it lacks a usable kit of any open arm."
    return NoticeText("Stock is low", "\n".join([body, "", *sites]), "kits")


ALERT = "alert"
"""The letter for a harm alert. That one is waiting is itself a result, so no list or count of letters includes it."""
_ANALYSIS = NoticeKind("Notice of an analysis", Permission.UNBLIND, _analysis)
NOTICES = {
    "confirmation": NoticeKind("Assignment confirmation", Permission.ENROL, _confirmation),
    "look": _ANALYSIS,
    ALERT: _ANALYSIS,
    "overdue": NoticeKind("Overdue reminder", Permission.VIEW, _overdue),
    "code_break": NoticeKind("Notice of a code-break", Permission.UNBLIND, _code_break),
    "low_stock": NoticeKind("Warning of low stock", Permission.SUPPLY, _low_stock),
}

_LOW_STOCK = MailTrigger("low_stock", _pharmacists_if_low, keeps=())
TRIGGERS = {
    Assigned.kind: [MailTrigger("confirmation", _whoever_acted, keeps=("sequence",)), _LOW_STOCK],
    LookTaken.kind: [MailTrigger("look", _every("monitor"), keeps=("number",))],
    NoAnalysisMade.kind: [MailTrigger("look", _every("monitor"), keeps=())],
    KitDispensed.kind: [_LOW_STOCK],
    CodeBroken.kind: [MailTrigger("code_break", _every("monitor"), keeps=("participant_id",))],
}
