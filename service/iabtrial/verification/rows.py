"""A trial's rows as they are verified, and as an archive holds them."""

from collections.abc import Callable, Iterator
from typing import Any

import sqlalchemy as sa

from iabtrial.store.tables.base import as_text
from iabtrial.store.tables.trials import assignments, blocks, former_ids, kits, ledger, mentions, sums, tallies, trials

StoredRow = dict[str, Any]
StoredRows = Callable[[str], Iterator[StoredRow]]
"""One trial's rows of the named table, in key order, with JSON columns as text: from a database or an archive."""

TABLES = {table.name: table for table in (trials, ledger, assignments, sums, blocks, former_ids, kits)}

INDEXES = {table.name: table for table in (tallies, mentions)}
"""These only make reads quick. They are verified in a database, and an archive leaves them out."""

_TRIALS_GAINED = ("format", "defaulted", "progress", "site_rules", "corrected_ids", "kits_loaded", "kits_cleared_on")
_ASSIGNMENTS_GAINED = (
    "lookalike_key",
    "twin_key",
    "covered",
    "covariates",
    "eligibility",
    "superseded",
    "kits",
    "kit_taken",
    "salt",
    "event",
)
ADDED_IN_FORMAT = dict.fromkeys(_TRIALS_GAINED + _ASSIGNMENTS_GAINED, 2)
"""The columns that older archives lack."""
TABLES_ADDED_IN_FORMAT = {"former_ids": 2, "kits": 2}


def tables_in(rows_format: int) -> list[str]:
    return [name for name in TABLES if TABLES_ADDED_IN_FORMAT.get(name, 1) <= rows_format]


def stored_rows(connection: sa.Connection, trial_id: str) -> StoredRows:
    def rows(name: str) -> Iterator[StoredRow]:
        table = (TABLES | INDEXES)[name]
        key = list(table.primary_key)
        query = sa.select(*map(as_text, table.c)).where(key[0] == trial_id).order_by(*key)
        with connection.execute(query.execution_options(yield_per=2000)) as result:
            for row in result:
                yield dict(zip(table.c.keys(), row, strict=True))

    return rows
