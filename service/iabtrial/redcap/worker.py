"""The background thread of each process, which leases the connections that have work and gives each a thread."""

import logging
import threading
import time
import uuid
from contextlib import suppress

import sqlalchemy as sa
from pydantic import SecretStr

from iabtrial.errors import IabtrialError, Unavailable
from iabtrial.redcap import queue
from iabtrial.redcap.sync import Superseded, Turn
from iabtrial.store.database import Database
from iabtrial.store.tables.base import timestamp
from iabtrial.store.tables.redcap import connections

LEASE_SECONDS = 10
"""How long the work of a process that was killed waits for another."""
TICK_SECONDS = 1
IDLE_SECONDS = 5
"""Between looks while no trial is connected. A look is one query of an empty table."""
MAX_TURNS = 16

log = logging.getLogger("iabtrial")

_now = sa.bindparam("now", type_=sa.Text)
_FREE = sa.and_(
    sa.func.coalesce(connections.c.lease_until, "") <= _now, sa.func.coalesce(connections.c.retry_at, "") <= _now
)
_LOOK = sa.select(connections.c.trial_id, sa.and_(_FREE, queue.has_work(_now)))


class Worker:
    def __init__(self, database: Database, secret_key: SecretStr | None) -> None:
        self._database, self._secret_key = database, secret_key
        self._woken, self._stopping = threading.Event(), threading.Event()
        self._turns: list[Turn] = []
        self._finished: set[Turn] = set()
        self._renewed = 0.0
        # Daemons, so that stopping never waits for a slow REDCap. Nothing is lost with them.
        self._thread = threading.Thread(target=self._loop, name="redcap", daemon=True)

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
                pause = TICK_SECONDS if self._start_turns() else IDLE_SECONDS
            except Unavailable:
                pass
            except Exception:
                log.exception("redcap_worker_failed")
            self._stopping.wait(0.02)  # However often it is woken, the database is not flooded.
            self._woken.wait(pause)
        with suppress(Unavailable):
            for turn in self._turns:
                self._set_lease(turn, lease=None, lease_until=None)

    def _keep_leases(self) -> None:
        for turn in [turn for turn in self._turns if turn in self._finished]:
            self._set_lease(turn, lease=None, lease_until=None)
            self._turns.remove(turn)
            self._finished.remove(turn)
        if time.monotonic() > self._renewed + LEASE_SECONDS / 4:
            for turn in self._turns:
                self._set_lease(turn, lease_until=queue.after(LEASE_SECONDS))
            self._renewed = time.monotonic()

    def _set_lease(self, turn: Turn, **values: str | None) -> None:
        own = sa.and_(connections.c.trial_id == turn.trial_id, connections.c.lease == turn.lease)
        with self._database.write() as connection:
            connection.execute(connections.update().where(own).values(values))

    def _start_turns(self) -> bool:
        """Returns whether any trial is connected."""
        with self._database.read() as connection:
            rows = connection.execute(_LOOK, {"now": timestamp()}).all()
        for trial_id, has_work in rows:
            if has_work and len(self._turns) < MAX_TURNS:
                turn = Turn(self._database, trial_id, uuid.uuid4().hex, self._stopping)
                claim = connections.update().where(connections.c.trial_id == trial_id, _FREE)
                claim = claim.values(lease=turn.lease, lease_until=queue.after(LEASE_SECONDS))
                with self._database.write() as connection:
                    won = connection.execute(claim, {"now": timestamp()}).rowcount
                if won:
                    threading.Thread(target=self._take, args=(turn,), name="redcap-turn", daemon=True).start()
                    self._turns.append(turn)
        return bool(rows)

    def _take(self, turn: Turn) -> None:
        fields = {"fields": {"trial_id": turn.trial_id}}  # Never the message, which can quote trial data.
        try:
            with suppress(Superseded, Unavailable):
                try:
                    turn.run(self._secret_key)
                except (Superseded, Unavailable):
                    raise
                except IabtrialError as error:
                    log.warning("redcap_sync_delayed", extra=fields)
                    turn.fail(error.message, error.details.get("wait", 0))
                except Exception:
                    log.exception("redcap_sync_failed", extra=fields)
                    turn.fail("The service failed while it synced. Its log has the details under redcap_sync_failed.")
        finally:
            self._finished.add(turn)
            self.wake()
