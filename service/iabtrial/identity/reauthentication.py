"""Signing in again within a session, ahead of a step that an unattended screen must not allow.

Any one of the person's password, second factor and single sign-on will do. It then counts for a few minutes.
"""

from pydantic import SecretStr

from iabtrial.domain.events.access import SignedInAgain
from iabtrial.errors import Forbidden, InvalidInput, Unauthenticated
from iabtrial.identity import factors, passwords
from iabtrial.identity.attempts import forget_attempts
from iabtrial.identity.sessions import Session, update_session
from iabtrial.identity.transaction import Account
from iabtrial.store.clock import timestamp
from iabtrial.store.database import Database


def by_password(database: Database, session: Session, password: str, client_ip: str) -> None:
    try:
        with passwords.authenticated(database, session.username, password, client_ip) as account:
            forget_attempts(account.connection, session.username)
            confirm(account, session)
    except Unauthenticated:
        raise InvalidInput("That is not your password.", field="password") from None


def by_code(database: Database, session: Session, code: str, client_ip: str, secret_key: SecretStr | None) -> None:
    with factors.authenticated(database, session, code, client_ip, secret_key) as account:
        confirm(account, session)


def confirm(account: Account, session: Session) -> None:
    """Record that the session's person has just proved who they are. It never stands in for a step of signing in."""
    if session.owes or session.began == "demo":
        raise Forbidden("Sign in first.")
    account.transaction.apply(SignedInAgain(**account.names()))
    update_session(account.connection, session.hash, confirmed_at=timestamp())
