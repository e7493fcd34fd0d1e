"""The outbox: a message is saved with the change that caused it, and a `LeasingWorker` delivers it later.

A trial's changes need no row of their own: its ledger commits with each of them and has no gaps, so REDCap and mail
each follow it from the position that they have reached.
"""

import hashlib
from collections.abc import Sequence
from typing import Any

import sqlalchemy as sa

from iabtrial.store.clock import timestamp
from iabtrial.store.database import upsert
from iabtrial.store.tables.mail import letters
from iabtrial.store.tables.trials import ledger
from iabtrial.text import canonical

ENTRIES_AT_ONCE = 5000
"""The most entries to follow in one transaction, since SQLite has one writer."""


def entries_between(
    connection: sa.Connection, chain: str, start: int, end: int, *which: sa.ColumnElement[bool]
) -> Sequence[sa.Row[Any]]:
    """A chain's entries after the position `start`, up to and including `end`."""
    query = ledger.select().where(ledger.c.chain == chain, ledger.c.position > start, ledger.c.position <= end, *which)
    return connection.execute(query.order_by(ledger.c.position)).all()


def post(
    connection: sa.Connection,
    kind: str,
    person_id: str,
    trial_id: str | None = None,
    about: dict[str, Any] | None = None,
) -> None:
    """Put a letter in the outbox. It takes the place of one that is waiting to tell this person the same."""
    letter = {"kind": kind, "person_id": person_id, "trial_id": trial_id, "about": about or {}}
    letter_id = hashlib.sha256(canonical(letter).encode()).hexdigest()
    now = timestamp()
    waiting = {"id": letter_id, "created_at": now, "due_at": now, "attempts": 0, "error": None}
    upsert(connection, letters, [letter | waiting])


def withdraw(connection: sa.Connection, person_id: str, *kinds: str) -> None:
    connection.execute(letters.delete().where(letters.c.person_id == person_id, letters.c.kind.in_(kinds)))
