"""Brings a database to the schema that this code expects."""

import logging
import re
import time
from pathlib import Path

import sqlalchemy as sa
from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory

from iabtrial import __version__
from iabtrial.errors import Conflict, InvalidInput, Unavailable
from iabtrial.store.database import Database

_PACKAGE = Path(__file__).parents[1]
# Inside the package once installed, and at the top of a checkout.
MIGRATIONS = next(path for path in (_PACKAGE / "migrations", _PACKAGE.parents[1] / "migrations") if path.is_dir())


def open_database(url: str, *, create: bool = True, patience: float = 0) -> Database:
    """Connect and migrate, waiting up to `patience` seconds for a database that is starting or being migrated."""
    database = Database(url)
    if database.path and not database.path.is_file():
        if not create:
            raise InvalidInput(f"There is no database at {database.path}. Set IABTRIAL_DATABASE_URL.")
        # It will hold trial secrets. SQLite gives its side files the same permissions.
        database.path.touch(mode=0o600)
    deadline = time.monotonic() + patience
    while True:
        try:
            _migrate(database)
        except (Unavailable, sa.exc.DatabaseError) as error:
            if isinstance(error, Unavailable) and time.monotonic() < deadline:
                time.sleep(0.5)
                continue
            database.close()
            cause = error.__cause__ or error
            reason = str(getattr(cause, "orig", cause)).splitlines()[0]
            raise Unavailable(f"Cannot open the database {database.url.set(query={})}: {reason}") from None
        except Conflict:
            database.close()
            raise
        return database


def _migrate(database: Database) -> None:
    config = Config()
    config.set_main_option("script_location", str(MIGRATIONS).replace("%", "%%"))
    known = [script.revision for script in ScriptDirectory.from_config(config).walk_revisions()]
    # Under one lock and in one transaction: replicas that start together migrate once, and a crash leaves no half.
    with database.write_exclusively() as connection:
        current = _own_revision(connection)
        if not database.path:
            _check_encoding(connection, in_use=current is not None)
        if current is not None and current not in known:
            raise Conflict(
                f"The database is newer than this code: its schema is {current}, and iabtrial {__version__} knows "
                f"up to {known[0]}. Nothing was changed. Upgrade iabtrial."
            )
        if current != known[0]:
            config.attributes["connection"] = connection
            command.upgrade(config, "head")


def _own_revision(connection: sa.Connection) -> str | None:
    """The schema's revision, if any. Another program's is refused: all that use Alembic keep it in the same table."""
    revisions = MigrationContext.configure(connection).get_current_heads()
    if not revisions:
        return None
    has_tables = {"trials", "assignments", "ledger"} <= set(sa.inspect(connection).get_table_names())
    if len(revisions) > 1 or not has_tables or not re.fullmatch("[0-9]{4}", revisions[0]):
        raise Conflict(
            "The database belongs to another program: its table alembic_version was not written by iabtrial. "
            "Nothing was changed. Give iabtrial a database of its own in IABTRIAL_DATABASE_URL."
        )
    return revisions[0]


def _check_encoding(connection: sa.Connection, *, in_use: bool) -> None:
    encoding = connection.exec_driver_sql("SHOW server_encoding").scalar()
    if encoding == "UTF8":
        return
    problem = f"The database's encoding is {encoding}, and iabtrial needs UTF8 to store every name and ID."
    create = "CREATE DATABASE name ENCODING 'UTF8' TEMPLATE template0"
    if not in_use:
        raise Conflict(f"{problem} Nothing was changed. Make one with: {create}")
    # It may hold a running trial, which must not be locked out.
    logging.getLogger("iabtrial").warning(f"{problem} Back it up, and restore it into one made with: {create}")
