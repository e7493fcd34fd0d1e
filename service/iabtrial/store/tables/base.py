"""What every table shares."""

import json
from typing import Any

import sqlalchemy as sa

from iabtrial.text import canonical

metadata = sa.MetaData()

Key = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")
"""Indexed text. It sorts by code point on both databases, and no system locale upgrade can corrupt its index."""


class Json(sa.TypeDecorator[Any]):
    """JSON kept as text, so that large integers and floats come back exactly."""

    impl = sa.Text
    cache_ok = True

    def process_bind_param(self, value: Any, dialect: sa.Dialect) -> str:
        return canonical(value)

    def process_result_value(self, value: Any, dialect: sa.Dialect) -> Any:
        return None if value is None else json.loads(value)


def as_text(column: sa.ColumnElement[Any]) -> sa.ColumnElement[Any]:
    """The column to select so that any JSON in it comes back unparsed."""
    if isinstance(column.type, Json):
        return sa.type_coerce(column, sa.Text).label(column.name)
    return column
