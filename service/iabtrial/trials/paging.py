"""Keyset paging, which costs the same on the last page as on the first."""

from collections.abc import Callable, Sequence
from typing import Annotated, Any

import sqlalchemy as sa
from pydantic import Field

from iabtrial.domain.values import Input, Name
from iabtrial.messages.base import Item, Page

MAX_PAGE = 1000


class Paging(Input):
    limit: Annotated[int, Field(ge=1, le=MAX_PAGE)] = 100
    after: Name | None = Field(None, description="The `next` of the page before.")


def page(
    connection: sa.Connection, query: sa.Select[Any], limit: int, cursor: str, view: Callable[[sa.RowMapping], Item]
) -> Page[Item]:
    """The first `limit` rows of an ordered query, with the `cursor` column of the last if more follow."""
    rows: Sequence[sa.RowMapping] = connection.execute(query.limit(limit + 1)).mappings().all()
    following = str(rows[limit - 1][cursor]) if len(rows) > limit else None
    return Page(items=[view(row) for row in rows[:limit]], next=following)
