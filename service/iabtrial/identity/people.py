"""Named people: inviting them, their role in each trial, and taking their access away."""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict

import sqlalchemy as sa
from pydantic import ConfigDict, Field

from iabtrial.domain.access import HeldRole
from iabtrial.domain.events import access as events
from iabtrial.domain.roles import Actor, Permission, Role
from iabtrial.domain.values import Name
from iabtrial.errors import Conflict
from iabtrial.identity.account import Account, known_person
from iabtrial.identity.links import new_link
from iabtrial.identity.tokens import checked_grant
from iabtrial.identity.transaction import changing_access, roles_of
from iabtrial.messages.access import Grant
from iabtrial.messages.base import Page, Reply
from iabtrial.store.database import Database
from iabtrial.store.tables.people import people
from iabtrial.text import fold
from iabtrial.trials.paging import Paging, page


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


def invite(database: Database, actor: Actor, invitation: Invitation, address: str) -> InvitedPerson:
    """Give a person a role, in place of any that they had in that trial. Someone new gets a link at `address`."""
    actor.require(Permission.ADMINISTER)
    with changing_access(database, actor) as transaction:
        same_username = people.select().where(people.c.username_key == fold(invitation.username))
        known = transaction.connection.execute(same_username).first()
        if known is None:
            account = Account(transaction, str(uuid.uuid4()))
            transaction.apply(events.PersonInvited(id=account.id, name=invitation.name, username=invitation.username))
            link = new_link(account, address)
        elif fold(known.name) == fold(invitation.name):
            account = Account(transaction, known.id)
            link = None
        else:
            raise Conflict(
                f"That username belongs to {known.name!r}. Use that name, or another username.", field="username"
            )
        _require_enabled(account)
        _grant(account, checked_grant(account.connection, invitation))
        return InvitedPerson(**dict(_view(account.connection, account.id)), link=link)


def invite_with_link(database: Database, actor: Actor, invitation: Invitation, address: str) -> str:
    """`invite`, with a link even for someone who already has an account."""
    person = invite(database, actor, invitation, address)
    if person.link is None:
        person = issue_link(database, actor, person.id, address)
    return str(person.link)


def remove_role(database: Database, actor: Actor, person_id: str, trial_id: str | None) -> PersonView:
    """Take away a person's role in a trial or, with None, the role of admin."""
    with _managing(database, actor, person_id) as account:
        names = account.names()
        if trial_id is None and account.person().admin:
            _require_someone_else(account, "give up your own role of admin")
            account.transaction.apply(events.RoleRemoved(**names, role="admin", trial_id=None, site=None))
        for held in roles_of(account.connection, person_id):
            if held.trial_id == trial_id:
                account.transaction.apply(
                    events.RoleRemoved(**names, role=held.role, trial_id=trial_id, site=held.site)
                )
        return _view(account.connection, person_id)


def issue_link(database: Database, actor: Actor, person_id: str, address: str) -> InvitedPerson:
    """A new link in place of any unused one. The old password works until the link is used."""
    with _managing(database, actor, person_id) as account:
        _require_enabled(account)
        link = new_link(account, address)
        return InvitedPerson(**dict(_view(account.connection, person_id)), link=link)


def revoke_sessions(database: Database, actor: Actor, person_id: str) -> PersonView:
    with _managing(database, actor, person_id) as account:
        account.transaction.apply(events.SessionsRevoked(**account.names()))
        account.end_sessions()
        return _view(account.connection, person_id)


def set_disabled(database: Database, actor: Actor, person_id: str, disabled: bool) -> PersonView:
    """Disabling also ends the person's sessions, password and link, so that they come back only by a new link."""
    with _managing(database, actor, person_id) as account:
        was_disabled = account.person().disabled_at is not None
        if disabled and not was_disabled:
            _require_someone_else(account, "disable your own account")
            account.transaction.apply(events.PersonDisabled(**account.names()))
            account.end_sessions()
        elif was_disabled and not disabled:
            account.transaction.apply(events.PersonEnabled(**account.names()))
        return _view(account.connection, person_id)


def get_person(database: Database, actor: Actor, person_id: str) -> PersonView:
    actor.require(Permission.ADMINISTER)
    with database.read() as connection:
        return _view(connection, person_id)


def list_people(database: Database, actor: Actor, paging: Paging) -> Page[PersonView]:
    """In order of username."""
    actor.require(Permission.ADMINISTER)
    query = people.select().where(people.c.username_key > (paging.after or "")).order_by(people.c.username_key)
    with database.read() as connection:
        return page(connection, query, paging.limit, "username_key", lambda row: _view(connection, row["id"]))


@contextmanager
def _managing(database: Database, actor: Actor, person_id: str) -> Iterator[Account]:
    actor.require(Permission.ADMINISTER)
    with changing_access(database, actor) as transaction:
        yield Account(transaction, person_id)


def _grant(account: Account, grant: Grant) -> None:
    """A role that the person already has is left as it is, with no entry."""
    person = account.person()
    if grant.trial_id is None:
        already_held = person.admin
    elif person.admin:
        raise Conflict(f"{person.name} is an admin, with access to every trial. Remove that role first.", field="role")
    else:
        wanted = HeldRole(person.id, grant.trial_id, grant.role, grant.site)
        already_held = wanted in roles_of(account.connection, person.id)
    if not already_held:
        event = events.RoleGranted(**account.names(), role=grant.role, trial_id=grant.trial_id, site=grant.site)
        account.transaction.apply(event)


def _require_enabled(account: Account) -> None:
    person = account.person()
    if person.disabled_at is not None:
        raise Conflict(f"The account {person.username!r} is disabled. Enable it first.", field="username")


def _require_someone_else(account: Account, action: str) -> None:
    if account.transaction.actor.id == f"person:{account.id}":
        raise Conflict(f"You cannot {action}. Ask another admin.")


def _view(connection: sa.Connection, person_id: str) -> PersonView:
    person = known_person(connection, person_id)
    roles = [TrialRole.model_validate(held) for held in roles_of(connection, person_id)]
    return PersonView(**asdict(person), roles=roles)
