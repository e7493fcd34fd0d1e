"""What must leave the service is saved with the change that caused it, and a `LeasingWorker` delivers it later.

A trial's changes need no row of their own: its ledger commits with each of them and has no gaps, so REDCap and mail
each follow it from the position that they have reached.
"""

from collections.abc import Sequence
from typing import Any

import sqlalchemy as sa

from iabtrial.store.tables.trials import ledger

STRIDE = 5000
"""The most entries to follow in one transaction, since SQLite has one writer."""


def entries_between(
    connection: sa.Connection, chain: str, start: int, end: int, *which: sa.ColumnElement[bool]
) -> Sequence[sa.Row[Any]]:
    """A chain's entries after the position `start`, up to and including `end`."""
    query = ledger.select().where(ledger.c.chain == chain, ledger.c.position > start, ledger.c.position <= end, *which)
    return connection.execute(query.order_by(ledger.c.position)).all()
