"""The hash-chained ledger. Each trial has a chain, and one more records who may administer the service."""

import hashlib
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import sqlalchemy as sa

from iabtrial.store.clock import timestamp
from iabtrial.store.rows import Writes
from iabtrial.store.tables.trials import ledger
from iabtrial.text import canonical

SERVICE_CHAIN = "_service"
"""No trial ID can start with an underscore."""

GENESIS = "0" * 64
_HASHED = ("chain", "position", "at", "actor", "actor_id", "kind", "data")


def entry_hash(previous: str, entry: Mapping[str, Any]) -> str:
    """SHA-256 of the compact ASCII JSON array of the previous hash and the entry's columns. This never changes."""
    return hashlib.sha256(canonical([previous, *[entry[name] for name in _HASHED]]).encode()).hexdigest()


@dataclass
class Chain:
    """The end of a chain, held under the lock that orders its entries."""

    name: str
    length: int = 0
    head: str = GENESIS
    unsaved: deque[dict[str, Any]] = field(default_factory=deque)

    def append(self, actor: str, actor_id: str, kind: str, data: Mapping[str, Any], at: str | None = None) -> None:
        self.length += 1
        values = (self.name, self.length, at or timestamp(), actor, actor_id, kind, canonical(data))
        entry = dict(zip(_HASHED, values, strict=True))
        self.head = entry["hash"] = entry_hash(self.head, entry)
        self.unsaved.append(entry)

    def add_to(self, writes: Writes) -> None:
        # Each entry is let go as it is handed over, since an import can make hundreds of thousands.
        while self.unsaved:
            writes.insert(ledger, self.unsaved.popleft())

    def save(self, connection: sa.Connection) -> None:
        writes = Writes()
        self.add_to(writes)
        writes.send(connection)


def last_entry(connection: sa.Connection, chain: str) -> sa.Row[Any] | None:
    newest_first = ledger.select().where(ledger.c.chain == chain).order_by(ledger.c.position.desc())
    return connection.execute(newest_first.limit(1)).first()
