"""A change of access, in one transaction: apply the event, and save the rows with their ledger entry."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from typing import Any

import sqlalchemy as sa

from iabtrial.domain.access.holders import HeldRole, Person, Token
from iabtrial.domain.access.state import Access
from iabtrial.domain.events import access as events
from iabtrial.domain.roles import Actor
from iabtrial.errors import NotFound
from iabtrial.store.clock import timestamp
from iabtrial.store.database import Database
from iabtrial.store.ledger import SERVICE_CHAIN, Chain, last_entry
from iabtrial.store.tables.people import people, roles, sessions
from iabtrial.store.tables.trials import ledger, tokens
from iabtrial.text import canonical, fold
from iabtrial.trials.sql_storage import trial_row
from iabtrial.trials.transaction import TrialTransaction


@dataclass(frozen=True)
class AccessTransaction:
    """The only writer of the tables of tokens, people and roles."""

    connection: sa.Connection
    actor: Actor
    trial_id: str | None
    """The trial whose lock and chain it holds or, with None, the service's."""

    def apply(self, event: events.AccessEvent, **hashes: str) -> None:
        """Apply and log the event. `hashes` are the columns of any new secret, which never go in the ledger."""
        at = timestamp()
        if isinstance(event, events.PersonEvent):
            self._change_person(event, at, hashes)
        elif isinstance(event, events.EveryoneEvent):
            Access(factor_required_of_all=factor_required_of_all(self.connection)).apply(event, at)
        else:
            self._change_token(event, at, hashes)
        self._append(self.trial_id, event, at)
        if isinstance(event, events.RoleEvent) and event.trial_id is not None:
            self._append(event.trial_id, event, at)

    def _change_token(self, event: events.AccessEvent, at: str, hashes: dict[str, str]) -> None:
        access = Access()
        before = find_token(self.connection, event.id)
        if before is not None:
            access.tokens[event.id] = before
        access.apply(event, at)
        row = asdict(access.tokens[event.id]) | hashes
        self._save(tokens, row, new=before is None)

    def _change_person(self, event: events.PersonEvent, at: str, hashes: dict[str, str]) -> None:
        access = Access()
        before = find_person(self.connection, event.id)
        if before is not None:
            access.people[event.id] = before
        for held in roles_of(self.connection, event.id):
            access.roles[event.id, held.trial_id] = held
        access.apply(event, at)

        person = access.people[event.id]
        row = asdict(person) | hashes
        del row["has_password"], row["has_factor"], row["recovery_codes"]
        if not person.has_factor:
            row |= {"factor_secret": None, "factor_step": None, "recovery_hashes": "[]"}
        if before is None:
            row["username_key"] = fold(person.username)
        if not person.has_password:
            row["password_hash"] = None
        if person.link_expires_at is None:
            row["link_hash"] = None
        self._save(people, row, new=before is None)

        if isinstance(event, events.RoleEvent):
            self.connection.execute(roles.delete().where(roles.c.person_id == event.id))
            for held in access.roles.values():
                self.connection.execute(roles.insert(), asdict(held) | {"more_sites": canonical(held.more_sites)})

    def _save(self, table: sa.Table, row: dict[str, object], *, new: bool) -> None:
        if new:
            self.connection.execute(table.insert(), row)
        else:
            self.connection.execute(table.update().where(table.c.id == row["id"]).values(row))

    def _append(self, trial_id: str | None, event: events.AccessEvent, at: str) -> None:
        if trial_id is not None:
            trial = TrialTransaction(self.connection, self.actor, trial_row(self.connection, trial_id, lock=True))
            trial.apply(event, at=at)
            trial.save()
            return
        chain = Chain(SERVICE_CHAIN)
        last = last_entry(self.connection, SERVICE_CHAIN)
        if last is not None:
            chain = Chain(SERVICE_CHAIN, last.position, last.hash)
        chain.append(self.actor.name, self.actor.id, event.kind, event.data(), at)
        chain.save(self.connection)


@dataclass(frozen=True)
class Account:
    """One person's account, inside a transaction that holds the service's lock."""

    transaction: AccessTransaction
    id: str

    @property
    def connection(self) -> sa.Connection:
        return self.transaction.connection

    def person(self) -> Person:
        """The person, with this transaction's changes so far."""
        return known_person(self.connection, self.id)

    def names(self) -> dict[str, str]:
        """The fields with which every event about a person starts."""
        person = self.person()
        return {"id": person.id, "name": person.name, "username": person.username}

    def role_in(self, trial_id: str | None) -> HeldRole | None:
        return next((held for held in roles_of(self.connection, self.id) if held.trial_id == trial_id), None)

    def end_sessions(self) -> None:
        self.connection.execute(sessions.delete().where(sessions.c.person_id == self.id))


@contextmanager
def changing_access(database: Database, actor: Actor, trial_id: str | None = None) -> Iterator[AccessTransaction]:
    """Locks the service or, to change one of its tokens, a trial. It checks no role."""
    if trial_id is None:
        with database.write_exclusively() as connection:
            yield AccessTransaction(connection, actor, None)
    else:
        with database.write() as connection:
            trial_row(connection, trial_id, lock=True)
            yield AccessTransaction(connection, actor, trial_id)


@contextmanager
def own_account(database: Database, person_id: str, name: str) -> Iterator[Account]:
    """A transaction in which a person changes their own account, which needs no role."""
    actor = Actor(f"person:{person_id}", name, "coordinator")  # Only the ledger reads it, so it has the least role.
    with changing_access(database, actor) as transaction:
        yield Account(transaction, person_id)


def factor_required_of_all(connection: sa.Connection) -> bool:
    """Whether everyone needs a second factor, as the service's latest ledger entry on the matter says."""

    def latest(kind: str) -> int:
        entries = ledger.c.chain == SERVICE_CHAIN, ledger.c.kind == kind
        return connection.scalar(sa.select(sa.func.max(ledger.c.position)).where(*entries)) or 0

    required_at = latest(events.FactorRequiredOfAll.kind)
    return required_at > 0 and required_at > latest(events.FactorMadeOptionalForAll.kind)


def find_token(connection: sa.Connection, token_id: str) -> Token | None:
    row = _find(connection, tokens, token_id)
    if row is None:
        return None
    return Token(row.id, row.name, row.role, row.trial_id, row.site, row.created_at, row.revoked_at, row.code_break)


def find_person(connection: sa.Connection, person_id: str) -> Person | None:
    row = _find(connection, people, person_id)
    if row is None:
        return None
    return Person(
        id=row.id,
        name=row.name,
        username=row.username,
        created_at=row.created_at,
        admin=row.admin,
        has_password=row.password_hash is not None,
        link_expires_at=row.link_expires_at,
        disabled_at=row.disabled_at,
        email=row.email,
        has_factor=row.factor_secret is not None,
        factor_required=row.factor_required,
        recovery_codes=len(json.loads(row.recovery_hashes)),
        entrusted_to=row.entrusted_to,
    )


def known_person(connection: sa.Connection, person_id: str) -> Person:
    person = find_person(connection, person_id)
    if person is None:
        raise unknown_person(person_id)
    return person


def unknown_person(person_id: str) -> NotFound:
    return NotFound(f"Unknown person {person_id!r}. Use the id from the list of people.")


def roles_of(connection: sa.Connection, person_id: str) -> list[HeldRole]:
    query = roles.select().where(roles.c.person_id == person_id).order_by(roles.c.trial_id)
    return [
        HeldRole(row.person_id, row.trial_id, row.role, row.site, tuple(json.loads(row.more_sites)), row.code_break)
        for row in connection.execute(query)
    ]


def _find(connection: sa.Connection, table: sa.Table, row_id: str) -> sa.Row[Any] | None:
    if not row_id.isprintable():  # No stored ID is like that, and PostgreSQL refuses to look for a NUL.
        return None
    return connection.execute(table.select().where(table.c.id == row_id)).first()
