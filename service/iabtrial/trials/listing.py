"""Looking up trials and participants, each as far as the actor may see them."""

from typing import Any

import sqlalchemy as sa
from pydantic import Field

from iabtrial.domain.participant import Status
from iabtrial.domain.roles import Actor, Permission
from iabtrial.domain.values import Name
from iabtrial.errors import InvalidInput
from iabtrial.messages.base import Page
from iabtrial.messages.participants import ParticipantView
from iabtrial.messages.trials import TrialView
from iabtrial.store.database import Database
from iabtrial.store.ledger import Chain
from iabtrial.store.tables.trials import assignments, trials
from iabtrial.text import fold
from iabtrial.trials.audit import log_read
from iabtrial.trials.disclosure import trial_view
from iabtrial.trials.paging import Paging, page
from iabtrial.trials.transaction import reading, trial_from_row


class ParticipantQuery(Paging):
    status: Status | None = Field(None, description="`pending` lists those whose treatment or outcome is still due.")
    site: Name | None = None
    search: Name | None = Field(None, description="IDs that start with this or, if there are none, that contain it.")
    newest_first: bool = False


def get_trial(database: Database, actor: Actor, trial_id: str) -> TrialView:
    with reading(database, actor, Permission.VIEW, trial_id) as transaction:
        return trial_view(actor, transaction.trial, transaction.chain)


def list_trials(database: Database, actor: Actor, paging: Paging) -> Page[TrialView]:
    """In order of ID."""
    query = trials.select().where(trials.c.id > (paging.after or "")).order_by(trials.c.id)
    if actor.role != "admin":
        query = query.where(trials.c.id == actor.trial_id)

    def view(row: sa.RowMapping) -> TrialView:
        return trial_view(actor, trial_from_row(row), Chain(row["id"], row["ledger_length"], row["ledger_head"]))

    with database.read() as connection:
        return page(connection, query, paging.limit, "id", view)


def get_participant(database: Database, actor: Actor, trial_id: str, participant_id: str) -> ParticipantView:
    with reading(database, actor, Permission.VIEW, trial_id) as transaction:
        return ParticipantView.model_validate(transaction.participant(participant_id))


def list_participants(
    database: Database, actor: Actor, trial_id: str, query: ParticipantQuery
) -> Page[ParticipantView]:
    """In order of enrolment, or of ID for a search."""
    if actor.may(Permission.UNBLIND):
        log_read(database, actor, trial_id, "participants", paged=True)
    with reading(database, actor, Permission.VIEW, trial_id) as transaction:
        connection, column = transaction.connection, assignments.c
        visible = assignments.select().where(column.trial_id == trial_id)
        for site in filter(None, (actor.site, query.site)):
            visible = visible.where(column.site_key == fold(site))
        chosen = visible.where(column.status == query.status) if query.status else visible
        order: sa.ColumnElement[Any] = column.sequence
        if query.search:
            key, order = fold(query.search), column.participant_key
            starting = chosen.where(order >= key, order < key + "\U0010ffff")
            found = connection.execute(starting.order_by(order).limit(1)).first()
            chosen = starting if found else chosen.where(order.contains(key, autoescape=True))
        if query.after:
            last = connection.scalar(visible.with_only_columns(order).where(column.assignment_id == query.after))
            if last is None:
                raise InvalidInput("`after` must be the `next` of an earlier page.", field="after")
            chosen = chosen.where(order < last if query.newest_first else order > last)
        chosen = chosen.order_by(order.desc() if query.newest_first else order)
        return page(connection, chosen, query.limit, "assignment_id", lambda row: ParticipantView(**row))
