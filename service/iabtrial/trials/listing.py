"""Looking up trials and participants, each as far as the actor may see them."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import sqlalchemy as sa
from pydantic import Field

from iabtrial.domain.design.due_dates import Timing, day_of
from iabtrial.domain.design.eligibility import require_id_form
from iabtrial.domain.identifiers import are_twins, twin_key
from iabtrial.domain.participants.participant import Baseline, Participant
from iabtrial.domain.participants.transitions import Status
from iabtrial.domain.roles import Actor, Permission
from iabtrial.errors import InvalidInput
from iabtrial.messages.base import Item, Page
from iabtrial.messages.participants import Enrolment, HistoryEntry, ParticipantView, WorklistRow
from iabtrial.messages.trials import TrialView
from iabtrial.store.clock import timestamp
from iabtrial.store.database import Database
from iabtrial.store.ledger import Chain
from iabtrial.store.tables.trials import assignments, trials
from iabtrial.text import fold
from iabtrial.trials.disclosure import (
    disclosing,
    participant_view,
    show_history,
    show_participant,
    trial_view,
    worklist_row,
)
from iabtrial.trials.enrolment import assign_in, check_admission, check_enrolment
from iabtrial.trials.history import assigner, reasoned_changes
from iabtrial.trials.paging import MAX_PAGE, Paging, ordered, page, within_days
from iabtrial.trials.sql_storage import trial_from_row
from iabtrial.trials.transaction import TrialTransaction, reading
from iabtrial.values import Name


class ParticipantQuery(Paging):
    status: Status | None = Field(None, description="`pending` lists those whose treatment or outcome is still due.")
    timing: Timing | None = Field(None, description="The pending with this timing. It needs `outcome_due`.")
    site: Name | None = None
    search: Name | None = Field(None, description="IDs that start with this or, if there are none, that contain it.")
    newest_first: bool = False


def get_trial(database: Database, actor: Actor, trial_id: str) -> TrialView:
    with reading(database, actor, Permission.ENTER, trial_id) as transaction:
        return trial_view(actor, transaction.trial, transaction.chain)


def list_trials(database: Database, actor: Actor, paging: Paging) -> Page[TrialView]:
    """The actor's trials, in order of ID."""
    query = trials.select().where(trials.c.id > (paging.after or "")).order_by(trials.c.id)
    if actor.role != "admin":
        query = query.where(trials.c.id == actor.trial_id)

    def view(row: sa.RowMapping) -> TrialView:
        return trial_view(actor, trial_from_row(row), Chain(row["id"], row["ledger_length"], row["ledger_head"]))

    with database.read() as connection:
        return page(connection, query, paging.limit, "id", view)


def list_amendments(database: Database, actor: Actor, trial_id: str) -> list[dict[str, Any]]:
    with reading(database, actor, Permission.MANAGE, trial_id) as transaction:
        return list(reasoned_changes(transaction.connection, trial_id, ("design_amended",)))


class EnrolmentPreview(NamedTuple):
    """Where an enrolment would go, as the design spells it."""

    baseline: Baseline
    known: bool
    """The participant is already assigned, at one of the actor's sites."""
    similar_ids: list[str]
    """The IDs at those sites of which a new one may be a mistyping."""


def preview_enrolment(database: Database, actor: Actor, trial_id: str, request: Enrolment) -> EnrolmentPreview:
    """Check an enrolment without randomising. Like `assign`, it refuses a known ID that may be someone else."""
    with reading(database, actor, Permission.ENROL, trial_id) as transaction:
        baseline = check_enrolment(transaction.trial.design, actor, request)
        existing = transaction.find(request.participant_id)
        known = existing is not None and actor.works_at(existing.site)
        if known:
            assign_in(transaction, request)
            return EnrolmentPreview(baseline, True, [])
        transaction.trial.require_enrolling_at(baseline.site)
        # A preview never says that an ID is or was in use at another site. Only a request to randomise does.
        require_id_form(transaction.trial.design.id_pattern, request.participant_id)
        if any(actor.works_at(each.site) for each in transaction.trial.roster.former_holders(request.participant_id)):
            check_admission(transaction.trial, request)
        return EnrolmentPreview(baseline, False, similar_ids(transaction, request.participant_id))


def randomised_by(database: Database, actor: Actor, trial_id: str, participant_id: str) -> str:
    """The name of the person, token or connection that randomised the participant."""
    with reading(database, actor, Permission.VIEW, trial_id) as transaction:
        return assigner(transaction.connection, transaction.participant(participant_id))


def get_participant(database: Database, actor: Actor, trial_id: str, participant_id: str) -> ParticipantView:
    return show_participant(database, actor, trial_id, participant_id)


def participant_history(database: Database, actor: Actor, trial_id: str, participant_id: str) -> list[HistoryEntry]:
    return show_history(database, actor, trial_id, participant_id)


def get_worklist_row(database: Database, actor: Actor, trial_id: str, participant_id: str) -> WorklistRow:
    with reading(database, actor, Permission.VIEW, trial_id) as transaction:
        return worklist_row(transaction, transaction.participant(participant_id))


def list_participants(
    database: Database, actor: Actor, trial_id: str, query: ParticipantQuery
) -> Page[ParticipantView]:
    with disclosing(database, actor, trial_id, "participants") as transaction:
        return _participants(transaction, query, participant_view)


def worklist(database: Database, actor: Actor, trial_id: str, query: ParticipantQuery) -> Page[WorklistRow]:
    with reading(database, actor, Permission.VIEW, trial_id) as transaction:
        return _participants(transaction, query, worklist_row)


def overdue(database: Database, actor: Actor, trial_id: str) -> Iterator[WorklistRow]:
    """Who is overdue at the actor's sites, longest first. It needs `outcome_due`, and data that are not locked."""
    trial = get_trial(database, actor, trial_id)
    if trial.outcome_due is None or trial.status == "locked":
        return
    after = None
    while True:
        found = worklist(database, actor, trial_id, ParticipantQuery(timing="overdue", limit=MAX_PAGE, after=after))
        yield from found.items
        after = found.next
        if after is None:
            return


def _has_timing(transaction: TrialTransaction, timing: Timing) -> sa.ColumnElement[bool]:
    due = transaction.trial.design.outcome_due
    if due is None:
        raise InvalidInput("The design does not say when the outcome is due. Give it outcome_due.", field="timing")
    first, last = due.assigned_between(timing, day_of(timestamp()))
    return sa.and_(assignments.c.status == "pending", within_days(assignments.c.assigned_at, first, last))


def _participants(
    transaction: TrialTransaction, query: ParticipantQuery, view: Callable[[TrialTransaction, Participant], Item]
) -> Page[Item]:
    """A page of the participants at the actor's sites, in order of enrolment, or of ID for a search."""
    connection, column = transaction.connection, assignments.c
    visible = assignments.select().where(column.trial_id == transaction.trial.id)
    if transaction.actor.site_keys is not None:
        visible = visible.where(column.site_key.in_(transaction.actor.site_keys))
    if query.site:
        visible = visible.where(column.site_key == fold(query.site))
    chosen = visible.where(column.status == query.status) if query.status else visible
    order = [column.sequence]
    if query.timing:
        chosen = chosen.where(_has_timing(transaction, query.timing))
        order = [column.assigned_at, column.sequence]
    if query.search:
        text, key = fold(query.search), column.participant_key
        starting = chosen.where(key >= text, key < text + "\U0010ffff")
        found = connection.execute(starting.order_by(key).limit(1)).first()
        chosen = starting if found else chosen.where(key.contains(text, autoescape=True))
        order = [key]
    last = None
    if query.after:
        last = connection.execute(visible.with_only_columns(*order).where(column.assignment_id == query.after)).first()
        if last is None:
            raise InvalidInput("`after` must be the `next` of an earlier page.", field="after")
    chosen = ordered(chosen, order, last, descending=query.newest_first)

    def shown(row: sa.RowMapping) -> Item:
        return view(transaction, Participant.from_row(row))

    return page(connection, chosen, query.limit, "assignment_id", shown)


WITH_TWIN_KEY = sa.select(assignments.c.participant_id, assignments.c.site).where(
    assignments.c.trial_id == sa.bindparam("trial"), assignments.c.twin_key == sa.bindparam("key")
)


def similar_ids(transaction: TrialTransaction, participant_id: str) -> list[str]:
    """The IDs at the actor's sites of which this one may be a mistyping. A fixed form of ID rules such slips out."""
    trial = transaction.trial
    if trial.design.id_pattern is not None:
        return []
    rows = transaction.connection.execute(WITH_TWIN_KEY, {"trial": trial.id, "key": twin_key(participant_id)})
    visible = [other for other, site in rows if transaction.actor.works_at(site)]
    return sorted(other for other in visible if are_twins(participant_id, other))
