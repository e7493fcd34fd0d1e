"""Reading the ledger."""

import json
from collections.abc import Iterator
from datetime import date
from typing import Annotated, Any, Self

import sqlalchemy as sa
from pydantic import BeforeValidator, Field, model_validator

from iabtrial.domain.roles import Actor, Permission
from iabtrial.errors import InvalidInput
from iabtrial.messages.base import Page
from iabtrial.messages.trials import LedgerEntry
from iabtrial.store.database import Database
from iabtrial.store.ledger import SERVICE_CHAIN
from iabtrial.store.tables.trials import ledger
from iabtrial.text import fold
from iabtrial.trials.disclosure import disclosing, exporting
from iabtrial.trials.history import positions_about
from iabtrial.trials.paging import Paging, ordered, page, within_days
from iabtrial.trials.transaction import TrialTransaction
from iabtrial.values import Input, Name


def _day(given: object) -> object:
    if not isinstance(given, str):
        return given
    try:
        return date.fromisoformat(given)
    except ValueError:
        raise ValueError("This must be a date, such as 2026-03-31.") from None


Day = Annotated[date, BeforeValidator(_day)]


class AuditFilter(Input):
    kind: Name | None = Field(None, description="Only entries of this kind, such as `corrected`.")
    participant_id: Name | None = Field(None, description="Only those about this participant, under any of their IDs.")
    actor: Name | None = Field(None, description="Only those by this person or token: a name, or an `actor_id`.")
    since: Day | None = Field(None, description="The first day, in UTC.")
    until: Day | None = Field(None, description="The last day, in UTC.")

    @model_validator(mode="after")
    def _check_days(self) -> Self:
        if self.since and self.until and self.since > self.until:
            raise ValueError("The first day is after the last.")
        return self


class AuditQuery(Paging, AuditFilter):
    newest_first: bool = False


def audit_trail(database: Database, actor: Actor, trial_id: str, query: AuditQuery) -> Page[LedgerEntry]:
    _position(query)  # Checked first, so that a refused request leaves no ledger entry.
    with disclosing(database, actor, trial_id, "audit") as transaction:
        selected = _select(transaction.connection, trial_id, query, _sequence(transaction, query))
        return page(transaction.connection, selected, query.limit, "position", entry_view)


def whole_audit_trail(database: Database, actor: Actor, trial_id: str, wanted: AuditFilter) -> Iterator[sa.RowMapping]:
    """The stored columns of each entry, oldest first, for a download. The trial can have any status."""
    query = AuditQuery(**dict(wanted))
    with exporting(database, actor, trial_id, "audit_csv") as transaction:
        selected = _select(transaction.connection, trial_id, query, _sequence(transaction, query))
        yield from transaction.connection.execute(selected.execution_options(yield_per=2000)).mappings()


def audit_actors(database: Database, actor: Actor, trial_id: str) -> dict[str, str]:
    """The name of everyone who made an entry, by their ID."""
    with disclosing(database, actor, trial_id, "audit") as transaction:
        return _actors(transaction.connection, trial_id)


def service_audit_trail(database: Database, actor: Actor, query: AuditQuery) -> Page[LedgerEntry]:
    """Who was given or lost the role of admin."""
    actor.require(Permission.ADMINISTER)
    if query.participant_id:
        raise InvalidInput("Only a trial's audit trail has participants.", field="participant_id")
    with database.read() as connection:
        return page(connection, _select(connection, SERVICE_CHAIN, query), query.limit, "position", entry_view)


def entry_view(row: sa.RowMapping) -> LedgerEntry:
    return LedgerEntry.model_validate({**row, "data": json.loads(row["data"])})


def _sequence(transaction: TrialTransaction, query: AuditQuery) -> int | None:
    if query.participant_id is None:
        return None
    found = transaction.find(query.participant_id)
    if found is None:
        found = next(iter(transaction.trial.roster.former_holders(query.participant_id)), None)
    if found is None:
        raise InvalidInput(f"Nobody has had the ID {query.participant_id!r} in this trial.", field="participant_id")
    return found.sequence


def _actors(connection: sa.Connection, chain: str) -> dict[str, str]:
    """Each actor's name, by ID. It takes one step through the index for each, however many entries they made."""
    entry = ledger.c
    first = sa.select(entry.actor_id, entry.actor).where(entry.chain == chain, entry.actor_id > sa.bindparam("last"))
    first = first.order_by(entry.actor_id, entry.at).limit(1)
    names: dict[str, str] = {}
    last = ""
    while row := connection.execute(first, {"last": last}).first():
        last = row.actor_id
        names[last] = row.actor
    return names


def _position(query: AuditQuery) -> int | None:
    if query.after is None:
        return None
    if not (query.after.isdecimal() and len(query.after) < 18):
        raise InvalidInput("`after` must be the position of an entry.", field="after")
    return int(query.after)


def _select(connection: sa.Connection, chain: str, query: AuditQuery, sequence: int | None = None) -> sa.Select[Any]:
    entry = ledger.c
    selected = ledger.select().where(entry.chain == chain)
    order = [entry.position]
    position = _position(query)
    last: list[Any] | None = None
    if position is not None:
        last = [position]
    if sequence is not None:
        selected = selected.where(entry.position.in_(positions_about(connection, chain, sequence)))
    if query.kind:
        selected = selected.where(entry.kind == query.kind)
    if query.actor:
        actors = _actors(connection, chain)
        ids = [each for each, name in actors.items() if query.actor == each or fold(query.actor) == fold(name)]
        selected = selected.where(entry.actor_id.in_(ids))
    if query.since or query.until:
        selected = selected.where(within_days(entry.at, query.since or date.min, query.until or date.max))
    if sequence is None and (query.actor or query.since or query.until):
        # The indexes of actors and of times give this order. It is the ledger's own, unless replicas' clocks disagreed.
        order = [entry.at, entry.position]
        if position is not None:
            at = connection.scalar(sa.select(entry.at).where(entry.chain == chain, entry.position == position))
            if at is None:
                raise InvalidInput("`after` must be the position of an entry.", field="after")
            last = [at, position]
    return ordered(selected, order, last, descending=query.newest_first)
