"""Passwords, one-time links and sessions. All their state is in SQL, so any replica can answer."""

import unicodedata
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import cache
from math import ceil

import sqlalchemy as sa
from argon2 import PasswordHasher
from argon2.exceptions import VerificationError

from iabtrial.domain.events import access as events
from iabtrial.domain.events.reading import ResultsOpened
from iabtrial.domain.roles import Actor, Permission
from iabtrial.errors import Forbidden, InvalidInput, NotFound, TooManyAttempts, Unauthenticated, Unavailable
from iabtrial.identity.people import LINK_LIFETIME, Account, TrialRole
from iabtrial.identity.tokens import new_secret, secret_hash
from iabtrial.identity.transaction import changing_access
from iabtrial.store.database import Database
from iabtrial.store.tables.base import timestamp
from iabtrial.store.tables.people import attempts, people, roles, sessions
from iabtrial.text import fold
from iabtrial.trials.transaction import changing, trial_from_row, trial_row

LIFETIME = timedelta(hours=12)
IDLE = timedelta(hours=1)
UNBLINDED_FOR = timedelta(minutes=30)
MIN_PASSWORD, MAX_PASSWORD = 12, 200
FAILURE_WINDOW = timedelta(minutes=15)
MAX_FAILURES = {"username_hash": 10, "address_hash": 200}
"""Within the window. A whole hospital can share one address."""

_TOUCH_AFTER = timedelta(minutes=1)
# Argon2id at 19 MiB, so that a full pool of threads that are all checking passwords stays under 1 GB.
_HASHER = PasswordHasher(time_cost=2, memory_cost=19 * 1024, parallelism=1)
_SESSION = (
    sa.select(sessions, people.c.name, people.c.username, people.c.admin, roles.c.trial_id, roles.c.role, roles.c.site)
    .select_from(sessions.join(people).outerjoin(roles))
    .where(sessions.c.hash == sa.bindparam("hash"))
    .order_by(roles.c.trial_id)
)


@dataclass(frozen=True)
class Session:
    hash: str
    person_id: str
    name: str
    username: str
    admin: bool
    roles: dict[str, TrialRole]
    unblinded_trial: str | None
    """The trial whose results this admin has lately chosen to open."""

    def actor(self, trial_id: str | None = None) -> Actor:
        """The person in their role in a trial or, with None, as an admin."""
        if self.admin:
            return Actor(f"person:{self.person_id}", self.name, "admin")
        if held := self.roles.get(trial_id or ""):
            return Actor(f"person:{self.person_id}", self.name, held.role, held.trial_id, held.site)
        raise Forbidden("You have no role in this trial." if trial_id else "This page is for admins.")


def resume(database: Database, secret: str) -> Session | None:
    """The session with this secret, unless it has expired or was revoked."""
    with database.read() as connection:
        rows = connection.execute(_SESSION, {"hash": secret_hash(secret)}).all()
    if not rows or (row := rows[0]).created_at < _ago(LIFETIME) or row.seen_at < _ago(IDLE):
        return None
    if row.seen_at < _ago(_TOUCH_AFTER):
        with suppress(Unavailable), database.write() as connection:
            connection.execute(sessions.update().where(sessions.c.hash == row.hash).values(seen_at=timestamp()))
    held = {each.trial_id: TrialRole.model_validate(each) for each in rows if each.trial_id}
    unblinded = row.unblinded_trial if (row.unblinded_at or "") > _ago(UNBLINDED_FOR) else None
    return Session(row.hash, row.person_id, row.name, row.username, row.admin, held, unblinded)


def sign_in(database: Database, username: str, password: str, address: str) -> str:
    """The secret of a new session."""
    with _proven(database, username, password, address) as account:
        return _start(account)


def sign_out(database: Database, session: Session) -> None:
    with _own_account(database, session.person_id, session.name) as account:
        account.connection.execute(sessions.delete().where(sessions.c.hash == session.hash))
        account.log(events.SignedOut)


def change_password(database: Database, session: Session, current: str, new: str, address: str) -> str:
    """End every session of this person, and give the secret of a new one."""
    hashed = _hash_password(new, session.username)
    with _proven(database, session.username, current, address) as account:
        return _set_password(account, hashed)


def link_holder(database: Database, link: str) -> sa.RowMapping:
    """Whose link this is. Looking does not use it up, since mail scanners open links before people do."""
    valid = people.c.link_hash == secret_hash(link), people.c.link_expires_at > timestamp()
    if not (person := database.first(sa.select(people.c.id, people.c.name, people.c.username).where(*valid))):
        raise _spent()
    return person


def use_link(database: Database, link: str, password: str) -> str:
    """Set a password, end any earlier sessions, and give the secret of a new one."""
    person = link_holder(database, link)
    hashed = _hash_password(password, person["username"])
    with _linked_account(database, link) as account:
        return _set_password(account, hashed)


def visit_demo(database: Database, link: str) -> str:
    """A session with no password and with the link left unused, for someone who can reach simulated trials only."""
    with _linked_account(database, link) as account:
        person = account.view()
        modes = {trial_from_row(trial_row(account.connection, held.trial_id)).design.mode for held in person.roles}
        if person.admin or person.has_password or modes != {"simulation"}:
            raise _spent()
        return _start(account)


def unblind(database: Database, session: Session, trial_id: str, reason: str) -> None:
    """An admin's deliberate step, which opens one trial's results to this session for a while."""
    with changing(database, session.actor(), Permission.ADMINISTER, trial_id) as transaction:
        transaction.apply(ResultsOpened(reason=reason))
        opened = {"unblinded_trial": trial_id, "unblinded_at": timestamp()}
        transaction.connection.execute(sessions.update().where(sessions.c.hash == session.hash).values(opened))


def blind(database: Database, session: Session) -> None:
    with database.write() as connection:
        connection.execute(sessions.update().where(sessions.c.hash == session.hash).values(unblinded_trial=None))


def _ago(span: timedelta) -> str:
    return timestamp(datetime.now(UTC) - span)


def _spent() -> NotFound:
    return NotFound(
        f"This link has been used, replaced, or is more than {LINK_LIFETIME.days} days old. "
        "If you have set your password, sign in. Otherwise ask your admin for a new link."
    )


@contextmanager
def _own_account(database: Database, person_id: str, name: str) -> Iterator[Account]:
    actor = Actor(f"person:{person_id}", name, "coordinator")  # Only the ledger reads it, so it has the least role.
    with changing_access(database, actor, None) as (connection, chain):
        yield Account(connection, chain, actor, person_id)


@contextmanager
def _linked_account(database: Database, link: str) -> Iterator[Account]:
    person = link_holder(database, link)
    with _own_account(database, person["id"], person["name"]) as account:
        if account.row()["link_hash"] != secret_hash(link):  # Used or replaced while we waited for the lock.
            raise _spent()
        yield account


@contextmanager
def _proven(database: Database, username: str, password: str, address: str) -> Iterator[Account]:
    """The account, if this is its password. The slow check runs outside any transaction."""
    key = fold(username)
    _count_attempt(database, key, address)
    person = None if "\0" in key else database.first(people.select().where(people.c.username_key == key))
    stored = person["password_hash"] if person else None
    try:
        right: bool = _HASHER.verify(stored or _decoy(), _normal(password))
    except VerificationError:
        right = False
    if person:
        with _own_account(database, person["id"], person["name"]) as account:
            if right and stored and account.row()["password_hash"] == stored:
                yield account
                return
            account.log(events.SignInFailed)
    raise Unauthenticated("The username or password is wrong.")


def _count_attempt(database: Database, username_key: str, address: str) -> None:
    """An attempt counts as failed until it succeeds, so guesses sent together cannot slip past the limit."""
    keys = {"username_hash": secret_hash(username_key), "address_hash": secret_hash(address)}
    with database.write_alone() as connection:
        connection.execute(attempts.delete().where(attempts.c.at < _ago(FAILURE_WINDOW)))
        for column, limit in MAX_FAILURES.items():
            newest = sa.select(attempts.c.at).where(attempts.c[column] == keys[column]).order_by(attempts.c.at.desc())
            if oldest := connection.scalar(newest.offset(limit - 1).limit(1)):
                wait = max(
                    1, ceil((datetime.fromisoformat(oldest) + FAILURE_WINDOW - datetime.now(UTC)).total_seconds())
                )
                raise TooManyAttempts(
                    f"Too many failed sign-ins. Try again in {ceil(wait / 60)} min, or ask your admin for a new link.",
                    retry_after=wait,
                )
        connection.execute(attempts.insert(), {"id": str(uuid.uuid4()), "at": timestamp(), **keys})


@cache
def _decoy() -> str:
    """Checked for an unknown username, which then takes about as long to refuse as a wrong password."""
    return _HASHER.hash(new_secret())


def _normal(password: str) -> bytes:
    """A phone and a desktop may type the same accented letter differently."""
    return unicodedata.normalize("NFKC", password).encode(errors="surrogatepass")


def _hash_password(password: str, username: str) -> str:
    if not MIN_PASSWORD <= len(password) <= MAX_PASSWORD:
        raise InvalidInput(f"Use {MIN_PASSWORD} to {MAX_PASSWORD} characters.", field="password")
    if fold(password) == fold(username) or len(set(password)) < 5:
        raise InvalidInput("That is too easy to guess. Try a few unrelated words.", field="password")
    return _HASHER.hash(_normal(password))


def _set_password(account: Account, hashed: str) -> str:
    account.update(password_hash=hashed, link_hash=None, link_expires_at=None)
    account.end_sessions()
    account.log(events.PasswordSet)
    return _start(account)


def _start(account: Account) -> str:
    secret, now, execute = new_secret(), timestamp(), account.connection.execute
    execute(attempts.delete().where(attempts.c.username_hash == secret_hash(account.row()["username_key"])))
    execute(sessions.delete().where(sessions.c.created_at < _ago(LIFETIME)))
    execute(
        sessions.insert(), {"hash": secret_hash(secret), "person_id": account.id, "created_at": now, "seen_at": now}
    )
    account.log(events.SignedIn)
    return secret
