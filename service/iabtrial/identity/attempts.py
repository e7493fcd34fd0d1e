"""The limits on guessing passwords and asking for resets. They are kept in SQL, so that they hold across replicas."""

import uuid
from datetime import UTC, datetime, timedelta
from math import ceil

import sqlalchemy as sa

from iabtrial.errors import TooManyAttempts
from iabtrial.identity.tokens import secret_hash
from iabtrial.store.clock import ago, timestamp
from iabtrial.store.database import Database
from iabtrial.store.tables.people import attempts
from iabtrial.text import fold

FAILURE_WINDOW = timedelta(minutes=15)
MAX_FAILURES = {"username_hash": 10, "address_hash": 200}
"""Within the window. The limit for an IP address is high, since a whole hospital can share one."""
MAX_RESETS = {"username_hash": 3, "address_hash": 30}


def count_attempt(database: Database, username: str, client_ip: str, limits: dict[str, int] = MAX_FAILURES) -> None:
    """Count an attempt, or refuse it at the limit. It counts before it is checked, so parallel guesses count too."""
    keys = {"username_hash": secret_hash(fold(username)), "address_hash": secret_hash(client_ip)}
    with database.write_exclusively() as connection:
        connection.execute(attempts.delete().where(attempts.c.at < ago(FAILURE_WINDOW)))
        for column, limit in limits.items():
            newest_first = (
                sa.select(attempts.c.at).where(attempts.c[column] == keys[column]).order_by(attempts.c.at.desc())
            )
            at_limit = connection.scalar(newest_first.offset(limit - 1).limit(1))
            if at_limit is not None:
                raise _too_many(until=datetime.fromisoformat(at_limit) + FAILURE_WINDOW)
        connection.execute(attempts.insert(), {"id": str(uuid.uuid4()), "at": timestamp(), **keys})


def count_reset(database: Database, email: str, client_ip: str) -> None:
    """Count a request for a reset, under keys that no sign-in can have, so that such requests lock nobody out."""
    try:
        count_attempt(database, f"reset\n{email}", f"reset\n{client_ip}", MAX_RESETS)
    except TooManyAttempts as error:
        raise TooManyAttempts("Too many resets were asked for. Try again in 15 minutes.", **error.details) from None


def forget_attempts(connection: sa.Connection, username: str) -> None:
    connection.execute(attempts.delete().where(attempts.c.username_hash == secret_hash(fold(username))))


def _too_many(until: datetime) -> TooManyAttempts:
    left = until - datetime.now(UTC)
    seconds = max(1, ceil(left.total_seconds()))
    return TooManyAttempts(
        f"Too many failed sign-ins. Try again in {ceil(seconds / 60)} min, or ask your admin for a new link.",
        retry_after=seconds,
    )
