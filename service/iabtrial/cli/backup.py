"""`iabtrial backup`."""

import sqlite3
from pathlib import Path
from typing import Annotated

import typer

from iabtrial.errors import InvalidInput


def backup(file: Annotated[Path, typer.Argument(metavar="FILE", help="A file that does not exist yet.")]) -> None:
    """Copy a SQLite database, safely while the service runs. For PostgreSQL, use pg_dump."""
    from contextlib import closing

    from iabtrial.settings import load_settings
    from iabtrial.store.database import Database

    path = Database(load_settings().database_url.get_secret_value()).path
    if path is None:
        raise InvalidInput("This command copies SQLite databases. Back up PostgreSQL with pg_dump.")
    if not path.is_file():
        raise InvalidInput(f"There is no database at {path}. Set IABTRIAL_DATABASE_URL.")
    file.touch(mode=0o600, exist_ok=False)
    try:
        with closing(sqlite3.connect(path)) as source, closing(sqlite3.connect(file)) as copy:
            source.backup(copy)
    except sqlite3.Error as error:
        file.unlink()
        raise InvalidInput(f"Cannot copy {path}: {error}.") from None
    print(f"Copied {path} to {file}. It holds trial secrets, so guard it as you do the database.")
