"""A REDCap connection's status and problems, and an admin's remedies: syncing, and settling a conflict."""

import sqlalchemy as sa

from iabtrial.domain.events.redcap import RedcapConflictSettled
from iabtrial.domain.roles import Actor, Permission
from iabtrial.errors import Conflict, InvalidInput
from iabtrial.messages.base import Page
from iabtrial.messages.redcap import RedcapProblem, RedcapStatus, Settlement
from iabtrial.redcap import queue
from iabtrial.redcap.merging import MEASURED, take_covariates, take_value, value_here
from iabtrial.redcap.project_map import ProjectMap
from iabtrial.redcap.reading import COVARIATE
from iabtrial.store.clock import timestamp
from iabtrial.store.database import Database
from iabtrial.store.tables.redcap import connections, records
from iabtrial.store.tables.trials import assignments
from iabtrial.trials.disclosure import disclosing
from iabtrial.trials.paging import Paging, page
from iabtrial.trials.transaction import TrialTransaction, changing, reading


def get_status(database: Database, actor: Actor, trial_id: str) -> RedcapStatus | None:
    """The connection's status, or None if the trial is not connected."""
    with reading(database, actor, Permission.ADMINISTER, trial_id) as transaction:
        connected = transaction.connection.scalar(sa.select(sa.exists().where(connections.c.trial_id == trial_id)))
        return status_in(transaction) if connected else None


def status_in(transaction: TrialTransaction) -> RedcapStatus:
    connection, trial_id = transaction.connection, transaction.trial.id
    delivered = records.c.delivery.in_(queue.DELIVERED)
    query = sa.select(connections, queue.has_work(timestamp()).label("syncing"))
    row = connection.execute(query.where(connections.c.trial_id == trial_id)).mappings().one()
    person = assignments.c
    its_record = sa.exists().where(records.c.trial_id == trial_id, records.c.participant_key == person.participant_key)
    unwritten = sa.and_(person.trial_id == trial_id, person.status != "in_error", ~its_record.where(delivered))
    absent = sa.select(person.participant_id).where(unwritten, ~its_record).order_by(person.sequence).limit(100)

    def count(*which: sa.ColumnElement[bool]) -> int:
        return connection.scalars(sa.select(sa.func.count()).where(*which)).one()

    return RedcapStatus(
        **row,
        **row["plan"],
        written=count(records.c.trial_id == trial_id, delivered),
        warnings=ProjectMap.model_validate(row["plan"]).warnings(transaction.trial.design.sites),
        unwritten=count(unwritten),
        without_record=list(connection.scalars(absent)) if row["last_poll_at"] else [],
        problems=count(records.c.trial_id == trial_id, records.c.troubled),
    )


def list_problems(database: Database, actor: Actor, trial_id: str, paging: Paging) -> Page[RedcapProblem]:
    """Problems by record, with `limit` counting records. They can quote arms and outcomes, so the read is logged."""
    query = records.select().where(records.c.trial_id == trial_id, records.c.troubled)
    query = query.where(records.c.record > (paging.after or "")).order_by(records.c.record)
    with reading(database, actor, Permission.ADMINISTER, trial_id) as transaction:
        if transaction.connection.execute(query.limit(1)).first() is None:  # Nothing to show, so nothing to log.
            return Page(items=[], next=None)
    with disclosing(database, actor, trial_id, "redcap_problems") as transaction:
        states = page(transaction.connection, query, paging.limit, "record", queue.RecordState.from_row)
    problems = []
    for state in states.items:
        if state.write_error:
            problems.append(RedcapProblem(record=state.record, field="arm", message=state.write_error))
        problems += map(RedcapProblem.model_validate, state.problems)
    return Page(items=problems, next=states.next)


def sync_now(database: Database, actor: Actor, trial_id: str) -> None:
    """Have every record read again, and every arm that is stuck sent again. It returns before that is done."""
    with changing(database, actor, Permission.ADMINISTER, trial_id) as transaction:
        queue.lock_existing(transaction.connection, trial_id)
        queue.start_over(transaction.connection, trial_id)


def settle(database: Database, actor: Actor, trial_id: str, settlement: Settlement) -> None:
    """Keep what is here until either side changes again, or take REDCap's value as a correction."""
    with changing(database, actor, Permission.ADMINISTER, trial_id) as transaction:
        queue.lock_existing(transaction.connection, trial_id)
        stale = Conflict("That conflict is settled, or a value has changed since. Look again.", field="conflict")
        state = queue.load(transaction.connection, trial_id, [settlement.record]).get(settlement.record)
        if state is None:
            raise stale
        stored = next((each for each in state.problems if each["conflict"] == settlement.conflict), None)
        if stored is None:
            raise stale
        problem = RedcapProblem.model_validate(stored)
        if settlement.keep not in problem.keep:
            raise InvalidInput("An assignment never changes, so this can only be settled with `here`.", field="keep")
        if _has_changed_here(transaction, problem):
            raise stale
        if settlement.keep == "redcap" and problem.field.startswith(COVARIATE):
            covariate = problem.field.removeprefix(COVARIATE)
            take_covariates(transaction, state, {covariate: problem.redcap}, settlement.reason)
        elif settlement.keep == "redcap":
            take_value(transaction, state, problem.field, problem.redcap, settlement.reason)
        else:
            state.settled[problem.field] = settlement.conflict
        state.problems.remove(stored)
        state.mark_urgent()
        queue.save(transaction.connection, trial_id, [state])
        entry = problem.model_dump(include={"record", "field", "here", "redcap"})
        transaction.apply(RedcapConflictSettled(**entry, kept=settlement.keep, reason=settlement.reason))


def _has_changed_here(transaction: TrialTransaction, problem: RedcapProblem) -> bool:
    if problem.field in MEASURED:
        return value_here(transaction.participant(problem.record), problem.field) != problem.here
    if problem.field.startswith(COVARIATE):
        covariates = transaction.participant(problem.record).covariates
        return covariates.get(problem.field.removeprefix(COVARIATE)) != problem.here
    return False
