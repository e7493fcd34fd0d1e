"""What the ledger says of participants' earlier values."""

import json
from collections.abc import Iterator
from typing import Any

import sqlalchemy as sa

from iabtrial.store.tables.trials import ledger

CORRECTIONS = ("corrected", "marked_missing")


def reasoned_changes(connection: sa.Connection, trial_id: str, kinds: tuple[str, ...]) -> Iterator[dict[str, Any]]:
    """The `sequence`, `participant_id`, `before`, `after` and `reason` of each such change that has a reason."""
    query = sa.select(ledger.c.data).where(
        ledger.c.chain == trial_id, ledger.c.kind.in_(kinds), ~ledger.c.data.contains('"reason":null')
    )
    for data in connection.scalars(query.execution_options(yield_per=1000)):
        yield json.loads(data)
