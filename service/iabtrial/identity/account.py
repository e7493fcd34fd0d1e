"""One person's account, inside a transaction that holds the service's chain."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import sqlalchemy as sa

from iabtrial.domain.access.holders import HeldRole, Person
from iabtrial.domain.roles import Actor
from iabtrial.errors import NotFound
from iabtrial.identity.transaction import AccessTransaction, changing_access, find_person, roles_of
from iabtrial.store.database import Database
from iabtrial.store.tables.people import sessions


@dataclass(frozen=True)
class Account:
    transaction: AccessTransaction
    id: str

    @property
    def connection(self) -> sa.Connection:
        return self.transaction.connection

    def person(self) -> Person:
        """As they stand now, after whatever this transaction has done."""
        return known_person(self.connection, self.id)

    def names(self) -> dict[str, str]:
        """The fields with which every event about a person starts."""
        person = self.person()
        return {"id": person.id, "name": person.name, "username": person.username}

    def role_in(self, trial_id: str | None) -> HeldRole | None:
        return next((held for held in roles_of(self.connection, self.id) if held.trial_id == trial_id), None)

    def end_sessions(self) -> None:
        self.connection.execute(sessions.delete().where(sessions.c.person_id == self.id))


def known_person(connection: sa.Connection, person_id: str) -> Person:
    person = find_person(connection, person_id)
    if person is None:
        raise unknown_person(person_id)
    return person


def unknown_person(person_id: str) -> NotFound:
    return NotFound(f"Unknown person {person_id!r}. Use the id from the list of people.")


@contextmanager
def own_account(database: Database, person_id: str, name: str) -> Iterator[Account]:
    """For what a person does to their own account, which needs no role."""
    actor = Actor(f"person:{person_id}", name, "coordinator")  # Only the ledger reads it, so it has the least role.
    with changing_access(database, actor) as transaction:
        yield Account(transaction, person_id)
