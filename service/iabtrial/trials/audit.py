"""Reading the ledger."""

import json

import sqlalchemy as sa
from pydantic import Field

from iabtrial.domain.roles import Actor, Permission
from iabtrial.domain.values import Name
from iabtrial.errors import InvalidInput
from iabtrial.messages.base import Page
from iabtrial.messages.trials import LedgerEntry
from iabtrial.store.database import Database
from iabtrial.store.ledger import SERVICE_CHAIN
from iabtrial.store.tables.trials import ledger
from iabtrial.trials.disclosure import disclosing
from iabtrial.trials.paging import Paging, page


class AuditQuery(Paging):
    kind: Name | None = Field(None, description="Only entries of this kind, such as `corrected`.")
    newest_first: bool = False


def audit_trail(database: Database, actor: Actor, trial_id: str, query: AuditQuery) -> Page[LedgerEntry]:
    selected = _select(trial_id, query)
    with disclosing(database, actor, trial_id, "audit") as transaction:
        return page(transaction.connection, selected, query.limit, "position", entry_view)


def service_audit_trail(database: Database, actor: Actor, query: AuditQuery) -> Page[LedgerEntry]:
    """Who was given or lost the role of admin."""
    actor.require(Permission.ADMINISTER)
    with database.read() as connection:
        return page(connection, _select(SERVICE_CHAIN, query), query.limit, "position", entry_view)


def entry_view(row: sa.RowMapping) -> LedgerEntry:
    return LedgerEntry.model_validate({**row, "data": json.loads(row["data"])})


def _select(chain: str, query: AuditQuery) -> sa.Select[tuple[object, ...]]:
    position = ledger.c.position
    selected = ledger.select().where(ledger.c.chain == chain)
    if query.kind:
        selected = selected.where(ledger.c.kind == query.kind)
    if query.after:
        if not (query.after.isdecimal() and len(query.after) < 18):
            raise InvalidInput("`after` must be the position of an entry.", field="after")
        selected = selected.where(position < int(query.after) if query.newest_first else position > int(query.after))
    return selected.order_by(position.desc() if query.newest_first else position)
