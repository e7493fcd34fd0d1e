"""Choosing a password, and signing in with it."""

import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import sqlalchemy as sa
from argon2 import PasswordHasher
from argon2.exceptions import VerificationError

from iabtrial.domain.events.access import PasswordSet, SignInFailed
from iabtrial.errors import InvalidInput, Unauthenticated
from iabtrial.identity.attempts import count_attempt
from iabtrial.identity.sessions import Session, start_session
from iabtrial.identity.tokens import new_secret
from iabtrial.identity.transaction import Account, own_account
from iabtrial.store.database import Database
from iabtrial.store.tables.people import people
from iabtrial.text import fold

MIN_PASSWORD = 12
MAX_PASSWORD = 200
_MIN_DISTINCT_CHARACTERS = 5
_WRONG = "The username or password is wrong."

# Argon2id at 19 MiB, so that a full pool of threads that are all checking passwords stays under 1 GB.
_HASHER = PasswordHasher(time_cost=2, memory_cost=19 * 1024, parallelism=1)


def sign_in(database: Database, username: str, password: str, client_ip: str) -> str:
    """The secret of a new session."""
    with authenticated(database, username, password, client_ip) as account:
        return start_session(account, "password")


def change_password(database: Database, session: Session, current: str, new: str, client_ip: str) -> str:
    """End every session of this person, and give the secret of a new one."""
    hashed = hash_password(new, session.username)
    with authenticated(database, session.username, current, client_ip) as account:
        return set_password(account, hashed, code_shown=session.owes is None)


def hash_password(password: str, username: str) -> str:
    """Hash a new password, or refuse a weak one. It is slow, so call it outside any transaction."""
    if not MIN_PASSWORD <= len(password) <= MAX_PASSWORD:
        raise InvalidInput(f"Use {MIN_PASSWORD} to {MAX_PASSWORD} characters.", field="password")
    if fold(password) == fold(username) or len(set(password)) < _MIN_DISTINCT_CHARACTERS:
        raise InvalidInput("That is too easy to guess. Try a few unrelated words.", field="password")
    return _HASHER.hash(_normal(password))


def set_password(account: Account, hashed: str, *, code_shown: bool = False) -> str:
    """End every session of this person, those of the demo included, and give the secret of a new one."""
    account.transaction.apply(PasswordSet(**account.names()), password_hash=hashed)
    account.end_sessions()
    return start_session(account, "password", code_shown=code_shown)


@contextmanager
def authenticated(database: Database, username: str, password: str, client_ip: str) -> Iterator[Account]:
    """The account, if this is its password. The slow check runs outside any transaction."""
    count_attempt(database, username, client_ip)
    person = _by_username(database, username)
    if person is None:
        _matches(None, password)
        raise Unauthenticated(_WRONG)
    right = _matches(person["password_hash"], password)
    with own_account(database, person["id"], person["name"]) as account:
        # The password may have been changed or ended during the check.
        hash_now = account.connection.scalar(sa.select(people.c.password_hash).where(people.c.id == account.id))
        if right and hash_now == person["password_hash"]:
            yield account
            return
        account.transaction.apply(SignInFailed(**account.names()))
    raise Unauthenticated(_WRONG)


def _by_username(database: Database, username: str) -> sa.RowMapping | None:
    if "\0" in username:  # No stored username has one, and PostgreSQL refuses to look for it.
        return None
    return database.first(people.select().where(people.c.username_key == fold(username)))


def _matches(hashed: str | None, password: str) -> bool:
    """Check a password. With no hash it checks a decoy, so that the time taken does not reveal an unknown username."""
    try:
        _HASHER.verify(hashed or _decoy(), _normal(password))
    except VerificationError:
        return False
    return hashed is not None


@cache
def _decoy() -> str:
    return _HASHER.hash(new_secret())


def _normal(password: str) -> bytes:
    """The password in one Unicode form, since a phone and a desktop may type an accented letter differently."""
    return unicodedata.normalize("NFKC", password).encode(errors="surrogatepass")
