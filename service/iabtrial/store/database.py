"""Connections and transactions, the same for SQLite and PostgreSQL."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import filelock
import sqlalchemy as sa

from iabtrial.errors import InvalidInput, Unavailable
from iabtrial.store import rows
from iabtrial.store.urls import POSTGRES, read_url, unusable
from iabtrial.store.write_lock import WriteLock

WAIT_SECONDS = 5
"""How long a request waits for a lock or a connection before it is told to try again."""

_SERVICE_LOCK = 0x1AB7_21A1
BUSY = "The database is down or busy. Send the same request again: that is always safe."


class Database:
    def __init__(self, url: str) -> None:
        self.url = read_url(url)
        backend = self.url.get_backend_name()
        self.path: Path | None = None
        if backend in POSTGRES:
            self._writer = _postgres(self.url)
            self._reader = _postgres(self.url, isolation_level="REPEATABLE READ")
            self._single = _postgres(self.url, isolation_level="AUTOCOMMIT")
        elif backend == "sqlite" and self.url.database not in (None, "", ":memory:"):
            self.path = Path(self.url.database or "").resolve()
            self._writer = _sqlite(self.path, pool_size=1, max_overflow=0)
            self._reader = self._single = _sqlite(self.path, pool_size=8, max_overflow=-1)
            self._lock = WriteLock(self.path)
        else:
            raise unusable()

    @contextmanager
    def write(self) -> Iterator[sa.Connection]:
        """A transaction that is on disk when the block ends, and undone if the block raises."""
        lock = self._lock.held(WAIT_SECONDS) if self.path else nullcontext()
        with _outages(), lock, self._writer.begin() as connection:
            if self.path:
                rows.run(connection, "BEGIN IMMEDIATE")
            yield connection

    @contextmanager
    def write_exclusively(self) -> Iterator[sa.Connection]:
        """A write under the service's lock, which spans all replicas. It is for what no trial's row lock covers."""
        with self.write() as connection:
            if not self.path:
                connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_SERVICE_LOCK)))
            yield connection

    @contextmanager
    def read(self) -> Iterator[sa.Connection]:
        """One consistent snapshot, which holds up no writer."""
        with _outages(), self._reader.connect() as connection:
            if self.path:
                connection.exec_driver_sql("BEGIN")
            yield connection

    def first(self, statement: sa.Executable, parameters: dict[str, Any] | None = None) -> sa.RowMapping | None:
        """The first row of one query, without the cost of a transaction."""
        with _outages(), self._single.connect() as connection:
            return connection.execute(statement, parameters).mappings().first()

    def find(self, table: sa.Table, **key: Any) -> rows.Row | None:
        """As `first`, and quicker, for the row that has a unique key."""
        with _outages(), self._single.connect() as connection:
            found = rows.select(connection, table, key)
        return found[0] if found else None

    def close(self) -> None:
        for engine in (self._single, self._reader, self._writer):
            engine.dispose()


def upsert(connection: sa.Connection, table: sa.Table, values: list[dict[str, Any]]) -> None:
    """Insert whole rows, replacing any with the same primary key."""
    writes = rows.Writes()
    for row in values:
        writes.upsert(table, row)
    writes.send(connection)


@contextmanager
def _outages() -> Iterator[None]:
    try:
        yield
    except (sa.exc.OperationalError, sa.exc.InterfaceError, sa.exc.TimeoutError, filelock.Timeout) as error:
        raise Unavailable(BUSY) from error
    except sa.exc.DBAPIError as error:
        if error.connection_invalidated:
            raise Unavailable(BUSY) from error
        raise


def _sqlite(path: Path, **pool: int) -> sa.Engine:
    def connect() -> sqlite3.Connection:
        # The driver's own transaction handling begins too late for a read-then-write, so BEGIN is sent by hand.
        connection = sqlite3.connect(path, timeout=WAIT_SECONDS, isolation_level=None, check_same_thread=False)
        connection.executescript("PRAGMA journal_mode=WAL; PRAGMA synchronous=FULL; PRAGMA foreign_keys=ON")
        return connection

    return sa.create_engine("sqlite://", creator=connect, poolclass=sa.QueuePool, hide_parameters=True, **pool)


def _postgres(url: sa.URL, **options: Any) -> sa.Engine:
    # A reply promises a durable commit, whatever the server's default. A replica that vanishes while it holds a
    # trial's lock is noticed through TCP keepalives, and so is a database that vanishes.
    def configure(connection: Any, record: object) -> None:
        connection.execute(
            f"SET lock_timeout = '{WAIT_SECONDS}s'; SET tcp_keepalives_idle = 10; SET tcp_keepalives_interval = 5; "
            "SET tcp_keepalives_count = 3; SELECT set_config('synchronous_commit', 'on', false) "
            "WHERE current_setting('synchronous_commit') = 'off'"
        )
        connection.commit()

    defaults = {
        "connect_timeout": WAIT_SECONDS,
        "keepalives_idle": 10,
        "tcp_user_timeout": 20_000,
        "client_encoding": "utf8",
    }
    try:
        engine = sa.create_engine(
            url.set(drivername="postgresql+psycopg"),
            pool_size=4,
            max_overflow=4,
            pool_timeout=WAIT_SECONDS,
            hide_parameters=True,
            connect_args={name: value for name, value in defaults.items() if name not in url.query},
            **{"isolation_level": "READ COMMITTED", **options},
        )
    except ImportError:
        raise InvalidInput("PostgreSQL needs its driver. Install iabtrial with the extra `postgres`.") from None
    except sa.exc.ArgumentError:
        raise unusable() from None
    sa.event.listen(engine, "connect", configure)
    return engine
