"""Reading and writing rows by their keys, straight on the driver.

An assignment runs eight such statements, and SQLAlchemy's work on each costs more than the database's. Every other
query goes through SQLAlchemy. The SQL here is made only from tables' and columns' names, never from values.
"""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache, lru_cache
from typing import Any, Literal, NamedTuple

import sqlalchemy as sa

from iabtrial.store.tables.base import Json
from iabtrial.text import canonical

Row = dict[str, Any]
Verb = Literal["insert", "upsert", "update"]

_MOST_IN_ONE_STATEMENT = 20


def select(connection: sa.Connection, table: sa.Table, key: Mapping[str, Any], *, lock: bool = False) -> list[Row]:
    """The whole rows that have these values. On SQLite a writer already holds the only lock."""
    sql = _selection(table, tuple(key), connection.dialect.name, lock)
    with _cursor(connection) as cursor:
        cursor.execute(sql, tuple(key.values()))
        found = cursor.fetchall()
    names, readers = _layout(table)
    rows = [dict(zip(names, values, strict=True)) for values in found]
    for row in rows:
        for name, read in readers:
            if row[name] is not None:
                row[name] = read(row[name])
    return rows


class Writes:
    """Rows to be written together. None may be given twice, and none may depend on another being written first."""

    def __init__(self) -> None:
        self._values: dict[_Statement, list[list[Any]]] = {}

    def insert(self, table: sa.Table, row: Row) -> None:
        self._add("insert", table, row)

    def upsert(self, table: sa.Table, row: Row) -> None:
        """Insert the row, or replace the one with its primary key."""
        self._add("upsert", table, row)

    def update(self, table: sa.Table, row: Row) -> None:
        """Set the given columns in the row that has the given primary key."""
        self._add("update", table, row)

    def _add(self, verb: Verb, table: sa.Table, row: Row) -> None:
        statement = _statement(verb, table, tuple(row))
        values = [canonical(row[name]) if name in statement.json else row[name] for name in statement.columns]
        self._values.setdefault(statement, []).append(values)

    def send(self, connection: sa.Connection) -> None:
        batches = self._values
        self._values = {}
        row_count = sum(map(len, batches.values()))
        with _cursor(connection) as cursor:
            if connection.dialect.name == "postgresql" and 0 < row_count <= _MOST_IN_ONE_STATEMENT:
                parts = tuple(statement.sql for statement, rows in batches.items() for _ in rows)
                values = [value for rows in batches.values() for row in rows for value in row]
                cursor.execute(_joined(parts), values)
                return
            for statement, rows in batches.items():
                cursor.executemany(_for_driver(statement.sql, connection.dialect.name), rows)


def run(connection: sa.Connection, command: str) -> None:
    with _cursor(connection) as cursor:
        cursor.execute(command)


class _Statement(NamedTuple):
    sql: str
    """With a `?` for each value."""
    columns: tuple[str, ...]
    """The column of each value."""
    json: frozenset[str]


@cache
def _statement(verb: Verb, table: sa.Table, names: tuple[str, ...]) -> _Statement:
    columns = [table.c[name] for name in names]
    as_json = frozenset(column.name for column in columns if isinstance(column.type, Json))
    key = tuple(column.name for column in table.primary_key)
    others = tuple(name for name in names if name not in key)
    if verb == "update":
        changes = ", ".join(f'"{name}" = ?' for name in others)
        return _Statement(f"UPDATE {table.name} SET {changes} WHERE {_matching(key)}", others + key, as_json)
    places = ", ".join("?" for _ in names)
    sql = f"INSERT INTO {table.name} ({_listed(names)}) VALUES ({places})"
    if verb == "upsert":
        changes = ", ".join(f'"{name}" = excluded."{name}"' for name in others)
        sql += f" ON CONFLICT ({_listed(key)}) DO UPDATE SET {changes}"
    return _Statement(sql, names, as_json)


@cache
def _selection(table: sa.Table, key: tuple[str, ...], dialect: str, lock: bool) -> str:
    sql = f"SELECT {_listed(table.c.keys())} FROM {table.name} WHERE {_matching(key)}"
    if lock and dialect == "postgresql":
        sql += " FOR NO KEY UPDATE"
    return _for_driver(sql, dialect)


@cache
def _layout(table: sa.Table) -> tuple[list[str], list[tuple[str, Callable[[Any], Any]]]]:
    """The columns' names, and how to read those that the driver does not."""
    readers: list[tuple[str, Callable[[Any], Any]]] = []
    for column in table.c:
        if isinstance(column.type, Json):
            readers.append((column.name, json.loads))
        elif isinstance(column.type, sa.Boolean):
            readers.append((column.name, bool))
    return table.c.keys(), readers


@lru_cache(maxsize=256)
def _joined(statements: tuple[str, ...]) -> str:
    """One PostgreSQL statement that does them all, in one round trip."""
    *earlier, last = statements
    parts = ", ".join(f"write_{number} AS ({sql})" for number, sql in enumerate(earlier))
    return _for_driver(f"WITH {parts} {last}" if earlier else last, "postgresql")


def _for_driver(sql: str, dialect: str) -> str:
    if dialect == "sqlite":
        return sql
    first, *rest = sql.split("?")
    return first + "".join(f"${number}{text}" for number, text in enumerate(rest, start=1))


def _listed(names: Iterable[str]) -> str:
    return ", ".join(f'"{name}"' for name in names)


def _matching(names: Iterable[str]) -> str:
    return " AND ".join(f'"{name}" = ?' for name in names)


@contextmanager
def _cursor(connection: sa.Connection) -> Iterator[Any]:
    """A cursor in the connection's transaction. The driver's errors come out as SQLAlchemy's would."""
    dialect = connection.dialect
    driver_error = dialect.loaded_dbapi.Error
    driver: Any = connection.connection.driver_connection
    try:
        cursor = driver.cursor() if dialect.name == "sqlite" else dialect.loaded_dbapi.RawCursor(driver)
        try:
            yield cursor
        finally:
            cursor.close()
    except driver_error as error:
        is_lost = dialect.is_disconnect(error, driver, None)
        if is_lost:
            # When one connection to the server is lost, so are the others in the pool.
            connection.invalidate()
            connection.engine.dispose()
        raise sa.exc.DBAPIError.instance(None, None, error, driver_error, connection_invalidated=is_lost) from error
