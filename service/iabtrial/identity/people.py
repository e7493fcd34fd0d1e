"""Named people: inviting them, their role in each trial, and taking their access away."""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

import sqlalchemy as sa
from pydantic import ConfigDict, Field

from iabtrial.domain.events import access as events
from iabtrial.domain.roles import Actor, Permission, Role
from iabtrial.domain.values import Name
from iabtrial.errors import Conflict, NotFound
from iabtrial.identity.tokens import checked_grant, new_secret, secret_hash
from iabtrial.identity.transaction import changing_access
from iabtrial.messages.access import Grant
from iabtrial.messages.base import Page, Reply
from iabtrial.store.database import Database, upsert
from iabtrial.store.ledger import Chain
from iabtrial.store.tables.base import timestamp
from iabtrial.store.tables.people import people, roles, sessions
from iabtrial.text import fold
from iabtrial.trials.paging import Paging, page
from iabtrial.trials.transaction import TrialTransaction, trial_row

LINK_LIFETIME = timedelta(days=7)
LINK_PATH, DEMO_PATH = "/console/welcome/", "/console/demo/"


class Invitation(Grant):
    """A person and a role. A person has one account, with at most one role in each trial."""

    model_config = ConfigDict(
        json_schema_extra={
            "examples": [
                {"name": "Site A nurse", "username": "nurse-a", "role": "coordinator", "trial_id": "dose-finding"}
            ]
        }
    )

    username: Name = Field(description="What they sign in with, such as their email address.")


class TrialRole(Reply):
    trial_id: str
    role: Role
    site: str | None


class PersonView(Reply):
    id: str
    name: str
    username: str
    admin: bool
    roles: list[TrialRole]
    has_password: bool
    link_expires_at: str | None = Field(description="Null when they have no unused link.")
    created_at: str
    disabled_at: str | None


class InvitedPerson(PersonView):
    link: str | None = Field(description="Sets their password, once. Null if they already had an account.")


@dataclass
class Account:
    """One person, inside a transaction that holds the service's chain."""

    connection: sa.Connection
    chain: Chain
    actor: Actor
    id: str

    def row(self) -> sa.RowMapping:
        query = people.select().where(people.c.id == self.id)
        if not (found := self.id.isprintable() and self.connection.execute(query).mappings().first()):
            raise NotFound(f"Unknown person {self.id!r}. Use the id from the list of people.")
        return found

    def view(self) -> PersonView:
        return _view(self.connection, self.row())

    def update(self, **values: Any) -> None:
        self.connection.execute(people.update().where(people.c.id == self.id).values(values))

    def log(self, kind: type[events.PersonEvent], **data: Any) -> None:
        """An entry in the service's chain and, when it is about a trial, in that trial's too."""
        row = self.row()
        event = kind(id=row["id"], name=row["name"], username=row["username"], **data)
        self.chain.append(self.actor.name, self.actor.id, event.kind, event.data())
        if trial_id := data.get("trial_id"):
            trial = TrialTransaction(self.connection, self.actor, trial_row(self.connection, trial_id, lock=True))
            trial.apply(event)
            trial.save()

    def end_sessions(self) -> None:
        self.connection.execute(sessions.delete().where(sessions.c.person_id == self.id))

    def new_link(self, address: str) -> str:
        secret, expires = new_secret(), timestamp(datetime.now(UTC) + LINK_LIFETIME)
        self.update(link_hash=secret_hash(secret), link_expires_at=expires)
        self.log(events.LinkIssued, expires_at=expires)
        return f"{address.rstrip('/')}{LINK_PATH}{secret}"

    def require_enabled(self) -> None:
        if (row := self.row())["disabled_at"]:
            raise Conflict(f"The account {row['username']!r} is disabled. Enable it first.", field="username")

    def require_someone_else(self, action: str) -> None:
        if self.actor.id == f"person:{self.id}":
            raise Conflict(f"You cannot {action}. Ask another admin.")


def invite(database: Database, actor: Actor, invitation: Invitation, address: str) -> InvitedPerson:
    """Give a person a role, in place of any that they had in that trial. Someone new gets a link at `address`."""
    actor.require(Permission.ADMINISTER)
    with changing_access(database, actor, None) as (connection, chain):
        key, link = fold(invitation.username), None
        known = connection.execute(people.select().where(people.c.username_key == key)).first()
        account = Account(connection, chain, actor, known.id if known else str(uuid.uuid4()))
        if known is None:
            names = {"name": invitation.name, "username": invitation.username, "username_key": key}
            connection.execute(people.insert(), {"id": account.id, **names, "admin": False, "created_at": timestamp()})
            account.log(events.PersonInvited)
            link = account.new_link(address)
        elif fold(known.name) != fold(invitation.name):
            raise Conflict(
                f"That username belongs to {known.name!r}. Use that name, or another username.", field="username"
            )
        account.require_enabled()
        _grant(account, checked_grant(connection, invitation))
        return InvitedPerson(**dict(account.view()), link=link)


def invite_with_link(database: Database, actor: Actor, invitation: Invitation, address: str) -> str:
    """`invite`, with a link even for someone who already has an account."""
    person = invite(database, actor, invitation, address)
    return str(person.link or issue_link(database, actor, person.id, address).link)


def _grant(account: Account, grant: Grant) -> None:
    person, held = account.view(), grant.model_dump(include={"trial_id", "role", "site"})
    if grant.trial_id is None:
        if person.admin:
            return
        account.update(admin=True)
    elif person.admin:
        raise Conflict(f"{person.name} is an admin, with access to every trial. Remove that role first.", field="role")
    elif TrialRole(**held) in person.roles:
        return
    else:
        trial_row(account.connection, grant.trial_id)
        upsert(account.connection, roles, [{"person_id": account.id, **held}])
    account.log(events.RoleGranted, **held)


def remove_role(database: Database, actor: Actor, person_id: str, trial_id: str | None) -> PersonView:
    """Take away a person's role in a trial or, with None, the role of admin."""
    with _managing(database, actor, person_id) as account:
        person = account.view()
        if trial_id is None and person.admin:
            account.require_someone_else("give up your own role of admin")
            account.update(admin=False)
            account.log(events.RoleRemoved, role="admin", trial_id=None, site=None)
        for held in person.roles:
            if held.trial_id == trial_id:
                account.connection.execute(
                    roles.delete().where(roles.c.person_id == person_id, roles.c.trial_id == trial_id)
                )
                account.log(events.RoleRemoved, **dict(held))
        return account.view()


def issue_link(database: Database, actor: Actor, person_id: str, address: str) -> InvitedPerson:
    """A new link in place of any unused one. The old password works until the link is used."""
    with _managing(database, actor, person_id) as account:
        account.require_enabled()
        link = account.new_link(address)
        return InvitedPerson(**dict(account.view()), link=link)


def revoke_sessions(database: Database, actor: Actor, person_id: str) -> PersonView:
    with _managing(database, actor, person_id) as account:
        account.log(events.SessionsRevoked)
        account.end_sessions()
        return account.view()


def set_disabled(database: Database, actor: Actor, person_id: str, disabled: bool) -> PersonView:
    """Disabling also ends the person's sessions, password and link, so that they come back only by a new link."""
    with _managing(database, actor, person_id) as account:
        if disabled != bool(account.row()["disabled_at"]):
            if disabled:
                account.require_someone_else("disable your own account")
                account.end_sessions()
                account.update(password_hash=None, link_hash=None, link_expires_at=None)
            account.update(disabled_at=timestamp() if disabled else None)
            account.log(events.PersonDisabled if disabled else events.PersonEnabled)
        return account.view()


def get_person(database: Database, actor: Actor, person_id: str) -> PersonView:
    actor.require(Permission.ADMINISTER)
    with database.read() as connection:
        return Account(connection, Chain(""), actor, person_id).view()


def list_people(database: Database, actor: Actor, paging: Paging) -> Page[PersonView]:
    """In order of username."""
    actor.require(Permission.ADMINISTER)
    query = people.select().where(people.c.username_key > (paging.after or "")).order_by(people.c.username_key)
    with database.read() as connection:
        return page(connection, query, paging.limit, "username_key", lambda row: _view(connection, row))


@contextmanager
def _managing(database: Database, actor: Actor, person_id: str) -> Iterator[Account]:
    actor.require(Permission.ADMINISTER)
    with changing_access(database, actor, None) as (connection, chain):
        yield Account(connection, chain, actor, person_id)


def _view(connection: sa.Connection, row: sa.RowMapping) -> PersonView:
    held = connection.execute(roles.select().where(roles.c.person_id == row["id"]).order_by(roles.c.trial_id))
    return PersonView(
        **row, roles=[TrialRole(**each) for each in held.mappings()], has_password=bool(row["password_hash"])
    )
