"""Splits long lists into batches, since a statement, a request and a ledger entry each have a limit."""

from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

import sqlalchemy as sa

KEYS_AT_ONCE = 500

Item = TypeVar("Item")


def batches(items: Sequence[Item], size: int = KEYS_AT_ONCE) -> Iterator[list[Item]]:
    for start in range(0, len(items), size):
        yield list(items[start : start + size])


def rows_with_keys(
    connection: sa.Connection, query: sa.Executable, keys: Sequence[str], **values: Any
) -> Iterator[sa.Row[Any]]:
    """The rows of a query that has the expanding parameter `keys`, for any number of them.

    PostgreSQL reuses the plan of a repeated statement. One made while the table was small compares every row of the
    trial with every key, which takes minutes for a long list. So each of its batches is planned afresh.
    """
    plans_afresh = connection.dialect.name == "postgresql" and len(keys) > KEYS_AT_ONCE
    if plans_afresh:
        connection.exec_driver_sql("SET LOCAL plan_cache_mode = force_custom_plan")
    for batch in batches(keys):
        yield from connection.execute(query, {**values, "keys": batch})
    if plans_afresh:
        connection.exec_driver_sql("SET LOCAL plan_cache_mode = DEFAULT")
