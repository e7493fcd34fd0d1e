"""Signing in again within a session, ahead of a step that an unattended screen must not allow.

Any one of the person's password, second factor and single sign-on will do. `Session.confirmed` then holds for a while.
"""

from pydantic import SecretStr

from iabtrial.domain.events.access import SignedInAgain
from iabtrial.errors import Forbidden, InvalidInput, Unauthenticated
from iabtrial.identity import factors, passwords
from iabtrial.identity.account import Account
from iabtrial.identity.attempts import forget_attempts
from iabtrial.identity.sessions import Session, update_session
from iabtrial.store.database import Database
from iabtrial.store.tables.base import timestamp


def by_password(database: Database, session: Session, password: str, address: str) -> None:
    try:
        with passwords.proven(database, session.username, password, address) as account:
            forget_attempts(account.connection, session.username)
            confirm(account, session)
    except Unauthenticated:
        raise InvalidInput("That is not your password.", field="password") from None


def by_code(database: Database, session: Session, code: str, address: str, secret_key: SecretStr | None) -> None:
    with factors.proven(database, session, code, address, secret_key) as account:
        confirm(account, session)


def confirm(account: Account, session: Session) -> None:
    """For a person who has just proved who they are."""
    if session.owes or session.began == "demo":
        raise Forbidden("Sign in first.")
    account.transaction.apply(SignedInAgain(**account.names()))
    update_session(account.connection, session.hash, confirmed_at=timestamp())
