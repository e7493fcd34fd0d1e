"""Keyset paging, which costs the same on the last page as on the first."""

from collections.abc import Callable, Sequence
from datetime import date
from typing import Annotated, Any

import sqlalchemy as sa
from pydantic import Field

from iabtrial.messages.base import Item, Page
from iabtrial.values import Input, Name

MAX_PAGE = 1000


class Paging(Input):
    limit: Annotated[int, Field(ge=1, le=MAX_PAGE)] = 100
    after: Name | None = Field(None, description="The `next` of the page before.")


def ordered(
    query: sa.Select[Any], order: Sequence[sa.ColumnElement[Any]], last: Sequence[Any] | None, *, descending: bool
) -> sa.Select[Any]:
    """The query in this order, from just after the row that has the values `last` in those columns."""
    if last is not None:
        row, values = sa.tuple_(*order), tuple(last)
        query = query.where(row < values if descending else row > values)
    return query.order_by(*(column.desc() if descending else column for column in order))


def within_days(moment: sa.ColumnElement[str], first: date, last: date) -> sa.ColumnElement[bool]:
    """Whether a stored time is on one of these UTC days."""
    return sa.and_(moment >= first.isoformat(), moment < f"{last.isoformat()}T24")


def page(
    connection: sa.Connection, query: sa.Select[Any], limit: int, cursor: str, view: Callable[[sa.RowMapping], Item]
) -> Page[Item]:
    """The first `limit` rows of an ordered query, with the `cursor` column of the last if more follow."""
    rows: Sequence[sa.RowMapping] = connection.execute(query.limit(limit + 1)).mappings().all()
    following = str(rows[limit - 1][cursor]) if len(rows) > limit else None
    return Page(items=[view(row) for row in rows[:limit]], next=following)
