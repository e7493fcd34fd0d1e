"""Reading the ledger, and writing unblinded reads into it."""

import json
from datetime import UTC, datetime, timedelta

import sqlalchemy as sa
from pydantic import Field

from iabtrial.domain.roles import Actor, Permission
from iabtrial.domain.values import Name
from iabtrial.errors import InvalidInput
from iabtrial.messages.base import Page
from iabtrial.messages.trials import LedgerEntry
from iabtrial.store.database import Database
from iabtrial.store.ledger import SERVICE_CHAIN, EntryKind, last_entry
from iabtrial.store.tables.base import timestamp
from iabtrial.store.tables.trials import ledger
from iabtrial.text import canonical
from iabtrial.trials.paging import Paging, page
from iabtrial.trials.transaction import changing

_SAME_READ = timedelta(minutes=1)


class AuditQuery(Paging):
    kind: Name | None = Field(None, description="Only entries of this kind, such as `corrected`.")
    newest_first: bool = False


def log_read(
    database: Database,
    actor: Actor,
    trial_id: str,
    what: str,
    *,
    kind: EntryKind = "unblinded_read",
    paged: bool = False,
) -> None:
    """Commit the entry for an unblinded read, before anything is shown.

    Pages read one after another share an entry, or paging through the ledger would never reach its end.
    """
    with changing(database, actor, Permission.UNBLIND, trial_id) as transaction:
        last = last_entry(transaction.connection, trial_id) if paged else None
        continued = (
            last is not None
            and (last.kind, last.actor_id, last.data) == (kind, actor.id, canonical({"what": what}))
            and last.at > timestamp(datetime.now(UTC) - _SAME_READ)
        )
        if not continued:
            transaction.log(kind, {"what": what})


def audit_trail(database: Database, actor: Actor, trial_id: str, query: AuditQuery) -> Page[LedgerEntry]:
    selected = _select(trial_id, query)
    log_read(database, actor, trial_id, "audit", paged=True)
    with database.read() as connection:
        return page(connection, selected, query.limit, "position", entry_view)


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
