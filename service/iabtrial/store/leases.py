"""Background work that one replica at a time does for each row of a table, with retries. It knows no kind of work.

The table needs the columns `lease`, `lease_until`, `retry_at`, `failures` and `error`.
"""

import logging
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import sqlalchemy as sa

from iabtrial.errors import IabtrialError, Unavailable
from iabtrial.store.clock import after, next_try, timestamp
from iabtrial.store.database import Database

LEASE_SECONDS = 10
"""How long the work of a process that was killed waits for another."""
TICK_SECONDS = 1
IDLE_SECONDS = 5
"""Between polls while the table is empty."""
MAX_TURNS = 16
MAX_OUTAGE_WAIT = 60

NOW = sa.bindparam("now", type_=sa.Text)
"""The time of a poll, for the condition that says whether a row has work."""

log = logging.getLogger("iabtrial")


class Superseded(Exception):
    """The lease has passed to another turn, or the service is stopping. What was read is dropped."""


class Lease:
    """The right to work on a row for one turn. Each transaction checks it, so a stalled turn cannot undo newer work."""

    def __init__(self, database: Database, column: sa.Column[str], key: str, stopping: threading.Event) -> None:
        self.database, self.key, self.id = database, key, uuid.uuid4().hex
        self._table, self._stopping = column.table, stopping
        self._own = sa.and_(column == key, self._table.c.lease == self.id)

    def row(self, connection: sa.Connection, *, lock: bool = False) -> sa.RowMapping:
        """The leased row. Raises Superseded unless the work may go on."""
        if self._stopping.is_set():
            raise Superseded
        query = self._table.select().where(self._own)
        if lock:
            query = query.with_for_update(key_share=True)
        row = connection.execute(query).mappings().first()
        if row is None:
            raise Superseded
        return row

    def check(self) -> None:
        with self.database.read() as connection:
            self.row(connection)

    @contextmanager
    def writing(self) -> Iterator[sa.Connection]:
        with self.database.write() as connection:
            self.row(connection, lock=True)
            yield connection

    def update(self, connection: sa.Connection, **values: Any) -> None:
        connection.execute(self._table.update().where(self._own).values(values))

    def failed(self, connection: sa.Connection, message: str, wait: float) -> None:
        failures = self.row(connection)["failures"] + 1
        self.update(connection, failures=failures, error=message, retry_at=next_try(failures, MAX_OUTAGE_WAIT, wait))

    def succeeded(self, connection: sa.Connection, next_at: str | None = None) -> None:
        """Note that the work went well. With `next_at`, it is not done again before then."""
        self.update(connection, failures=0, error=None, retry_at=next_at)

    def renew(self) -> None:
        with self.database.write() as connection:
            self.update(connection, lease_until=after(LEASE_SECONDS))

    def release(self) -> None:
        with self.database.write() as connection:
            self.update(connection, lease=None, lease_until=None)


class LeasingWorker:
    """A background thread that leases the rows that have work, and gives each a thread of its own.

    `work` does a row's work. If it raises, the row is tried again later, and `on_failure` joins the transaction that
    notes this. `name` goes into the names of threads and of log events.
    """

    def __init__(
        self,
        name: str,
        database: Database,
        key: sa.Column[str],
        has_work: sa.ColumnElement[bool],
        work: Callable[[Lease], None],
        on_failure: Callable[[sa.Connection, str], None] | None = None,
    ) -> None:
        self._name, self._database, self._key = name, database, key
        self._work, self._on_failure = work, on_failure
        columns = key.table.c
        unleased = sa.func.coalesce(columns.lease_until, "") <= NOW
        rested = sa.func.coalesce(columns.retry_at, "") <= NOW
        self._free = sa.and_(unleased, rested)
        self._poll = sa.select(key, sa.and_(self._free, has_work))
        self._woken, self._stopping = threading.Event(), threading.Event()
        self._leases: list[Lease] = []
        self._finished: set[Lease] = set()
        self._renewed = 0.0
        # Daemons, so that stopping never waits for a slow server. Nothing is lost with them.
        self._thread = threading.Thread(target=self._loop, name=name, daemon=True)

    def start(self) -> None:
        self._thread.start()

    def wake(self) -> None:
        """Look for work now, rather than at the next tick."""
        self._woken.set()

    def stop(self) -> None:
        self._stopping.set()
        self.wake()
        self._thread.join(2)

    def _loop(self) -> None:
        while not self._stopping.is_set():
            self._woken.clear()
            pause = TICK_SECONDS
            try:
                self._keep_leases()
                if not self._start_turns():
                    pause = IDLE_SECONDS
            except Unavailable:
                pass
            except Exception:
                log.exception(f"{self._name}_worker_failed")
            self._stopping.wait(0.02)  # However often it is woken, the database is not flooded.
            self._woken.wait(pause)
        with suppress(Unavailable):
            for lease in self._leases:
                lease.release()

    def _keep_leases(self) -> None:
        for lease in [lease for lease in self._leases if lease in self._finished]:
            lease.release()
            self._leases.remove(lease)
            self._finished.remove(lease)
        if time.monotonic() > self._renewed + LEASE_SECONDS / 4:
            for lease in self._leases:
                lease.renew()
            self._renewed = time.monotonic()

    def _start_turns(self) -> bool:
        """Start a turn for each free row that has work. Returns whether the table has any row."""
        with self._database.read() as connection:
            rows = connection.execute(self._poll, {"now": timestamp()}).all()
        for key, has_work in rows:
            if has_work and len(self._leases) < MAX_TURNS:
                self._claim(key)
        return bool(rows)

    def _claim(self, key: str) -> None:
        lease = Lease(self._database, self._key, key, self._stopping)
        claim = self._key.table.update().where(self._key == key, self._free)
        claim = claim.values(lease=lease.id, lease_until=after(LEASE_SECONDS))
        with self._database.write() as connection:
            won = connection.execute(claim, {"now": timestamp()}).rowcount
        if won:
            threading.Thread(target=self._run_turn, args=(lease,), name=f"{self._name}-turn", daemon=True).start()
            self._leases.append(lease)

    def _run_turn(self, lease: Lease) -> None:
        try:
            with suppress(Superseded, Unavailable):
                self._attempt(lease)
        finally:
            self._finished.add(lease)
            self.wake()

    def _attempt(self, lease: Lease) -> None:
        fields = {"fields": {self._key.name: lease.key}}  # Never the message, which can quote trial data.
        try:
            self._work(lease)
        except (Superseded, Unavailable):
            raise
        except IabtrialError as error:
            log.warning(f"{self._name}_sync_delayed", extra=fields)
            self._fail(lease, error.message, error.details.get("wait", 0))
        except Exception:
            event = f"{self._name}_sync_failed"
            log.exception(event, extra=fields)
            self._fail(lease, f"The service failed while it synced. Its log has the details under {event}.", 0)

    def _fail(self, lease: Lease, message: str, wait: float) -> None:
        with lease.writing() as connection:
            lease.failed(connection, message, wait)
            if self._on_failure is not None:
                self._on_failure(connection, lease.key)
