"""One replica's turn at one connection: read what is due, apply it, and write the arms that are owed."""

import json
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, timedelta

import sqlalchemy as sa
from pydantic import SecretStr

from iabtrial.domain.roles import Actor, Permission
from iabtrial.redcap import queue
from iabtrial.redcap.plan import Plan, project_missing_codes
from iabtrial.redcap.reading import EVENT, Reader, fetch_readable, record_ids
from iabtrial.redcap.reconcile import Reconciler, note
from iabtrial.redcap.vault import unseal
from iabtrial.redcap.wire import Api, RedcapError, Refused
from iabtrial.store.database import Database
from iabtrial.store.tables.base import timestamp
from iabtrial.store.tables.redcap import connections, records
from iabtrial.store.tables.trials import ledger, trials
from iabtrial.trials.history import CORRECTIONS
from iabtrial.trials.transaction import changing, reading

BATCH = 100
FULL_POLL_SECONDS = 86_400
MAX_OUTAGE_WAIT = 60
MAX_RECORD_WAIT = 900
OVERLAP = timedelta(hours=13)
"""REDCap takes times in its server's zone, which it does not reveal. No zone is more than 12 hours behind UTC."""

ACTOR_ID = "redcap"
_OF_PARTICIPANT = ("assigned", *CORRECTIONS, "withdrawn", "marked_in_error", "reinstated")
_OF_TRIAL = ("status_changed", "design_amended", "design_revised")
_ENTRIES = 5000


class Superseded(Exception):
    """The lease has passed to another turn, or the service is stopping. What was read is dropped."""


def backoff(failures: int, longest: float) -> float:
    return min(2.0 ** min(failures - 1, 20), longest)


def _finish(state: queue.RecordState, was_due: str) -> None:
    state.attempts = 0
    if state.due_at == was_due:  # Otherwise a trigger came while the record was being read.
        state.due_at, state.urgent = None, False


def _retry(state: queue.RecordState, was_due: str, wait: float = 0) -> None:
    state.attempts += 1
    if state.due_at == was_due:
        state.due_at = queue.after(max(wait, backoff(state.attempts, MAX_RECORD_WAIT)))


class Turn:
    """Every transaction first checks the lease, so a turn that stalled cannot put an old reading over a newer one."""

    def __init__(self, database: Database, trial_id: str, lease: str, stopping: threading.Event) -> None:
        self._database, self._stopping = database, stopping
        self.trial_id, self.lease = trial_id, lease
        self._own = connections.select().where(connections.c.trial_id == trial_id, connections.c.lease == lease)

    def run(self, secret_key: SecretStr | None) -> None:
        """Work until nothing is due."""
        row, batch = self._next()
        if not batch and row["poll_at"] > timestamp():
            return
        url = row["plan"]["settings"]["url"]
        with Api(url, unseal(secret_key, row["sealed_token"], self.trial_id, url)) as api:
            while batch or row["poll_at"] <= timestamp():
                plan = Plan.model_validate(row["plan"])
                if batch:
                    self._visit(api, plan, batch)
                else:
                    self._poll(api, plan, row)
                row, batch = self._next()

    def fail(self, message: str, wait: float = 0) -> None:
        with self._writing() as connection:
            failures = self._hold(connection)["failures"] + 1
            retry_at = queue.after(max(wait, backoff(failures, MAX_OUTAGE_WAIT)))
            queue.update(connection, self.trial_id, failures=failures, error=message, retry_at=retry_at)
            # If one of these records is the cause, it must not hold up the next trigger.
            queue.change(connection, self.trial_id, records.c.urgent, urgent=False)

    def _next(self) -> tuple[sa.RowMapping, dict[str, str]]:
        while True:
            self._go_on()
            with self._database.read() as connection:
                row = connection.execute(self._own).mappings().first()
                if row is None:
                    raise Superseded
                length = connection.scalars(sa.select(trials.c.ledger_length).where(trials.c.id == self.trial_id)).one()
                if row["ledger_position"] >= length:
                    return row, queue.due(connection, self.trial_id, BATCH)
            self._follow_ledger(row["ledger_position"], end := min(length, row["ledger_position"] + _ENTRIES))
            if end == length:  # Looking again could go on for as long as the trial is busy.
                with self._database.read() as connection:
                    return row, queue.due(connection, self.trial_id, BATCH)

    def _follow_ledger(self, start: int, end: int) -> None:
        """The ledger is the outbox of the API and the console: it commits with each change, and has no gaps."""
        entry = ledger.c
        query = sa.select(entry.kind, entry.data).where(
            entry.chain == self.trial_id, entry.position > start, entry.position <= end, entry.actor_id != ACTOR_ID
        )
        with self._writing() as connection:
            entries = connection.execute(query).all()
            changed = [json.loads(data)["participant_id"] for kind, data in entries if kind in _OF_PARTICIPANT]
            queue.mark_due(connection, self.trial_id, changed, urgent=True)
            if any(kind in _OF_TRIAL for kind, _ in entries):
                queue.mark_troubled_due(connection, self.trial_id)
            queue.update(connection, self.trial_id, ledger_position=end)

    def _poll(self, api: Api, plan: Plan, row: sa.RowMapping) -> None:
        started, info = timestamp(), api.project()
        if info["project_id"] != plan.project_id:
            raise RedcapError(f"The token now opens project {info['project_id'][:20]}, and not {plan.project_id}.")
        full = row["full_poll_at"] <= started
        since = None if full else f"{datetime.fromisoformat(row['last_poll_at']) - OVERLAP:%Y-%m-%d %H:%M:%S}"
        found = record_ids(api, plan, since)
        plan = plan.model_copy(update={"missing_codes": project_missing_codes(info)})
        for start in range(0, len(found), _ENTRIES):  # In parts, since SQLite has one writer.
            with self._writing() as connection:
                queue.mark_due(connection, self.trial_id, found[start : start + _ENTRIES], urgent=False)
        with self._writing() as connection:
            queue.mark_troubled_due(connection, self.trial_id)
            if full:  # A deleted record is in no list.
                queue.change(connection, self.trial_id, records.c.due_at.is_(None), due_at=timestamp(), urgent=False)
                queue.update(connection, self.trial_id, full_poll_at=queue.after(FULL_POLL_SECONDS))
            times = {"last_poll_at": started, "poll_at": queue.after(plan.settings.poll_seconds)}
            queue.update(connection, self.trial_id, plan=plan.model_dump(), **times)
            if not queue.due(connection, self.trial_id, 1):  # Listing can work while reading fails.
                self._recovered(connection)

    def _visit(self, api: Api, plan: Plan, batch: dict[str, str]) -> None:
        found, unread = fetch_readable(api, plan, list(batch))
        actor = Actor(ACTOR_ID, "REDCap", "coordinator", self.trial_id)
        with reading(self._database, actor, Permission.ENROL, self.trial_id) as snapshot:
            read = Reader(plan, snapshot)
            readings = {name: read(rows) for name, rows in found.items() if name in batch}
        owed = {}
        self._go_on()
        with changing(self._database, actor, Permission.ENROL, self.trial_id) as transaction:
            connection = transaction.connection
            self._hold(connection)
            for arm in transaction.trial.design.arms:  # Draw nothing that could not be written.
                plan.arm_code(arm)
            transaction.preload(batch)
            states = queue.load(connection, self.trial_id, batch)
            reconcile = Reconciler(transaction, plan, states)
            for name, was_due in batch.items():
                state = states[name]
                if name in unread:
                    state.problems = [each for each in state.problems if each["field"] != "record"]
                    note(state, "record", f"The record cannot be read, and will be tried again. {unread[name]}")
                    _retry(state, was_due)
                elif (code := reconcile(state, readings.get(name))) is not None:
                    owed[name] = code  # It stays due until the arm is written.
                else:
                    _finish(state, was_due)
            queue.save(connection, self.trial_id, [states[name] for name in batch])
            unknown = records.c.record.in_([name for name in batch if name not in found]) & records.c.due_at.is_(None)
            own = records.c.trial_id == self.trial_id
            connection.execute(records.delete().where(own, unknown, records.c.delivery.is_(None)))
            # Asked for `p1`, REDCap may answer with `P1`.
            queue.mark_due(connection, self.trial_id, [name for name in found if name not in states], urgent=True)
            self._recovered(connection)
        if owed:
            self._deliver(api, plan, owed, batch)

    def _deliver(self, api: Api, plan: Plan, owed: dict[str, str], batch: dict[str, str]) -> None:
        """An import creates any record that it names, so only records that were just read are written to."""
        arm, failure = plan.settings.arm, None
        event = {EVENT: arm.event} if arm.event else {}
        self._go_on()
        if self._database.first(self._own) is None:
            raise Superseded
        try:
            api.write([{plan.id_field: name, **event, arm.field: code} for name, code in owed.items()])
        except RedcapError as error:
            failure = error
        if isinstance(failure, Refused) and len(owed) > 1:  # Halve the batch, so one bad record holds up no other.
            pairs = list(owed.items())
            for half in (pairs[: len(pairs) // 2], pairs[len(pairs) // 2 :]):
                self._deliver(api, plan, dict(half), batch)
            return
        with self._writing() as connection:
            states = [state for name, state in queue.load(connection, self.trial_id, owed).items() if name in owed]
            for state in states:
                if failure is None:
                    state.mark_written()
                    _finish(state, batch[state.record])
                elif isinstance(failure, Refused):
                    state.delivery = "refused"
                    state.write_error = f"The arm was not written. {failure.message} Put that right, then sync."
                    _finish(state, batch[state.record])
                else:
                    state.write_error = f"The arm is not written yet, and will be sent again. {failure.message}"
                    _retry(state, batch[state.record], failure.details.get("wait", 0))
            queue.save(connection, self.trial_id, states)

    def _recovered(self, connection: sa.Connection) -> None:
        queue.update(connection, self.trial_id, failures=0, error=None, retry_at=None)

    @contextmanager
    def _writing(self) -> Iterator[sa.Connection]:
        self._go_on()
        with self._database.write() as connection:
            self._hold(connection)
            yield connection

    def _hold(self, connection: sa.Connection) -> sa.RowMapping:
        row = queue.lock(connection, self.trial_id)
        if row is None or row["lease"] != self.lease:
            raise Superseded
        return row

    def _go_on(self) -> None:
        if self._stopping.is_set():
            raise Superseded
