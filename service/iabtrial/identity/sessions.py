"""Sessions of the console. All their state is in SQL, so any replica can answer."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import timedelta
from typing import Literal

import sqlalchemy as sa

from iabtrial.domain.access.holders import HeldRole
from iabtrial.domain.events.access import SignedIn, SignedOn, SignedOut
from iabtrial.domain.events.disclosure import ResultsOpened
from iabtrial.domain.roles import Actor, Permission
from iabtrial.errors import Forbidden, Unauthenticated, Unavailable
from iabtrial.identity.attempts import forget_attempts
from iabtrial.identity.demo import in_simulated_trials
from iabtrial.identity.tokens import new_secret, secret_hash
from iabtrial.identity.transaction import Account, factor_required_of_all, own_account, roles_of
from iabtrial.store.clock import ago, timestamp
from iabtrial.store.database import Database
from iabtrial.store.tables.people import people, sessions
from iabtrial.trials.transaction import changing

LIFETIME = timedelta(hours=12)
IDLE = timedelta(hours=1)
UNBLINDED_FOR = timedelta(minutes=30)
CODE_WITHIN = timedelta(minutes=10)
"""How long a session waits for its second factor's code."""
REAUTHENTICATED_FOR = timedelta(minutes=5)

SignInMethod = Literal["password", "sign_on", "demo"]

_TOUCH_AFTER = timedelta(minutes=1)
_SESSION = (
    sa.select(sessions, people.c.name, people.c.username, people.c.admin, people.c.factor_required)
    .add_columns(people.c.factor_secret.is_not(None).label("has_factor"))
    .select_from(sessions.join(people))
    .where(sessions.c.hash == sa.bindparam("hash"))
)


@dataclass(frozen=True)
class Session:
    hash: str
    person_id: str
    name: str
    username: str
    admin: bool
    roles: dict[str, HeldRole]
    """By trial."""
    unblinded_trial: str | None
    """The trial whose results this admin has lately chosen to open."""
    began: SignInMethod
    owes: Literal["code", "factor"] | None
    """A code from their second factor, or setting up a required one. Until then the session has no role."""
    is_reauthenticated: bool
    """The person has just signed in again."""

    def actor(self, trial_id: str | None = None) -> Actor:
        """The person in their role in a trial or, with None, as an admin."""
        actor_id = f"person:{self.person_id}"
        if self.admin:
            opened = trial_id is not None and trial_id == self.unblinded_trial
            return Actor(actor_id, self.name, "admin", blinded=not opened)
        if not trial_id:
            raise Forbidden("This page is for admins.")
        if trial_id not in self.roles:
            raise Forbidden("You have no role in this trial.")
        return self.roles[trial_id].actor(self.name)


def start_session(account: Account, began: SignInMethod, *, code_shown: bool = False) -> str:
    """The secret of a new session. For someone with a second factor, it opens nothing until they give a code."""
    event = SignedOn if began == "sign_on" else SignedIn
    account.transaction.apply(event(**account.names()))
    person = account.person()
    forget_attempts(account.connection, person.username)
    account.connection.execute(sessions.delete().where(sessions.c.created_at < ago(LIFETIME)))
    secret = new_secret()
    now = timestamp()
    row = {"hash": secret_hash(secret), "person_id": account.id, "created_at": now, "seen_at": now}
    account.connection.execute(
        sessions.insert(), {**row, "began": began, "awaits_code": person.has_factor and not code_shown}
    )
    return secret


def resume(database: Database, secret: str) -> Session | None:
    """The session with this secret, unless it has expired or was revoked."""
    with database.read() as connection:
        row = connection.execute(_SESSION, {"hash": secret_hash(secret)}).first()
        if row is None or row.created_at < ago(LIFETIME) or row.seen_at < ago(IDLE):
            return None
        if row.awaits_code and row.created_at < ago(CODE_WITHIN):
            return None
        lacks_factor = not row.has_factor and (row.factor_required or _required_of_all(connection, row.began))
        admin = row.admin
        roles = roles_of(connection, row.person_id)
        if row.began == "demo":
            admin = False
            roles = in_simulated_trials(connection, roles)
    if row.seen_at < ago(_TOUCH_AFTER):
        with suppress(Unavailable), database.write() as connection:
            update_session(connection, row.hash, seen_at=timestamp())
    unblinded_trial = None
    if row.unblinded_at is not None and row.unblinded_at > ago(UNBLINDED_FOR):
        unblinded_trial = row.unblinded_trial
    by_trial = {held.trial_id: held for held in roles}
    owes: Literal["code", "factor"] | None = None
    if row.awaits_code:
        owes = "code"
    elif lacks_factor:
        owes = "factor"
    return Session(
        hash=row.hash,
        person_id=row.person_id,
        name=row.name,
        username=row.username,
        admin=admin and owes is None,
        roles={} if owes else by_trial,
        unblinded_trial=unblinded_trial,
        began=row.began,
        owes=owes,
        is_reauthenticated=row.confirmed_at is not None and row.confirmed_at > ago(REAUTHENTICATED_FOR),
    )


def _required_of_all(connection: sa.Connection, began: SignInMethod) -> bool:
    """Whether everyone needs a second factor. The demo's visitors are exempt: they reach only simulated trials."""
    return began != "demo" and factor_required_of_all(connection)


@contextmanager
def account_of(database: Database, session: Session) -> Iterator[Account]:
    """The session's own account, unless the session was revoked while we waited for the lock."""
    with own_account(database, session.person_id, session.name) as account:
        if account.connection.execute(_SESSION, {"hash": session.hash}).first() is None:
            raise Unauthenticated("You have been signed out. Sign in again.")
        yield account


def sign_out(database: Database, session: Session) -> None:
    with own_account(database, session.person_id, session.name) as account:
        account.transaction.apply(SignedOut(**account.names()))
        account.connection.execute(sessions.delete().where(sessions.c.hash == session.hash))


def unblind(database: Database, session: Session, trial_id: str, reason: str) -> None:
    """Open one trial's results to an admin's session for a while, and log the reason."""
    with changing(database, session.actor(), Permission.ADMINISTER, trial_id) as transaction:
        transaction.apply(ResultsOpened(reason=reason))
        update_session(transaction.connection, session.hash, unblinded_trial=trial_id, unblinded_at=timestamp())


def blind(database: Database, session: Session) -> None:
    with database.write() as connection:
        update_session(connection, session.hash, unblinded_trial=None)


def update_session(connection: sa.Connection, session_hash: str, **values: str | bool | None) -> None:
    connection.execute(sessions.update().where(sessions.c.hash == session_hash).values(values))
