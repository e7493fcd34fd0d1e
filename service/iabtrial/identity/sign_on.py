"""Single sign-on. The provider vouches for an email address, and only a person who was invited with it gets in."""

import secrets
from datetime import datetime, timedelta
from typing import Any, NamedTuple

import sqlalchemy as sa

from iabtrial.errors import Forbidden, Unauthenticated
from iabtrial.identity import reauthentication, sessions
from iabtrial.identity.provider import LEEWAY_SECONDS, Provider
from iabtrial.identity.tokens import secret_hash
from iabtrial.identity.transaction import own_account
from iabtrial.store.clock import ago, timestamp
from iabtrial.store.database import Database
from iabtrial.store.tables.people import people, sign_ons
from iabtrial.text import email_key

START_PATH = "/console/sign-on"
CALLBACK_PATH = "/console/signed-on"
LIFETIME = timedelta(minutes=10)
_NOT_INVITED = "No active account has that email address. Ask your trial's admin to invite you with it."


class Browser(NamedTuple):
    secret: str
    """Its cookie. A sign-on finishes only in the browser that began it."""
    public_url: str
    """Where it reaches the service."""

    @property
    def callback(self) -> str:
        return self.public_url.rstrip("/") + CALLBACK_PATH


class Finished(NamedTuple):
    secret: str
    onward: str


def begin(database: Database, provider: Provider, browser: Browser, onward: str, *, signing_in_again: bool) -> str:
    """The provider's address, to which the browser goes next."""
    state, nonce, verifier = (secrets.token_urlsafe(32) for _ in range(3))
    url = provider.authorisation_url(browser.callback, state, nonce, verifier, again=signing_in_again)
    row = {
        "state_hash": secret_hash(state),
        "browser_hash": secret_hash(browser.secret),
        "nonce": nonce,
        "verifier": verifier,
        "again": signing_in_again,
        "onward": onward,
        "created_at": timestamp(),
    }
    with database.write() as connection:
        connection.execute(sign_ons.delete().where(sign_ons.c.created_at < ago(LIFETIME)))
        connection.execute(sign_ons.insert(), row)
    return url


def finish(database: Database, provider: Provider, browser: Browser, state: str, code: str) -> Finished:
    begun = _take(database, browser, state)
    if not code:
        raise Unauthenticated("The sign-on was cancelled or refused at the provider.")
    claims = provider.claims(browser.callback, code, begun.nonce, begun.verifier)
    email = _verified_email(claims)
    if begun.again:
        _require_fresh(claims, begun.created_at)
        _confirm(database, browser, email)
        return Finished(browser.secret, begun.onward)
    return Finished(_sign_in(database, email), begun.onward)


def _take(database: Database, browser: Browser, state: str) -> sa.Row[Any]:
    """The sign-on that this browser began with this state. It can be taken once."""
    taking = sign_ons.delete().where(
        sign_ons.c.state_hash == secret_hash(state),
        sign_ons.c.browser_hash == secret_hash(browser.secret),
        sign_ons.c.created_at >= ago(LIFETIME),
    )
    with database.write() as connection:
        begun = connection.execute(taking.returning(sign_ons)).first()
    if begun is None:
        raise Unauthenticated("This sign-on is out of date, or began in another browser. Start again.")
    return begun


def _verified_email(claims: dict[str, Any]) -> str:
    if claims.get("email_verified") is not True and claims.get("email_verified") != "true":
        raise Forbidden("The provider has not verified your email address, so it cannot sign you in here.")
    email = email_key(str(claims.get("email")))
    if email is None:
        raise Forbidden(_NOT_INVITED)
    return email


def _require_fresh(claims: dict[str, Any], begun_at: str) -> None:
    """Refuse a sign-in from before the request, since a provider may answer from its own session without asking."""
    earliest = datetime.fromisoformat(begun_at).timestamp() - LEEWAY_SECONDS
    if (claims.get("auth_time") or 0) < earliest:
        raise Unauthenticated("The provider does not say that you signed in just now. Use a password or a code.")


def _confirm(database: Database, browser: Browser, email: str) -> None:
    session = sessions.resume(database, browser.secret)
    if session is None:
        raise Unauthenticated("You have been signed out. Sign in again.")
    with sessions.account_of(database, session) as account:
        if account.person().email != email:
            raise Forbidden("You signed on as someone other than the person who is signed in here.")
        reauthentication.confirm(account, session)


def _sign_in(database: Database, email: str) -> str:
    found = database.first(people.select().where(people.c.email == email))
    if found is None:
        raise Forbidden(_NOT_INVITED)
    with own_account(database, found["id"], found["name"]) as account:
        person = account.person()  # It may have changed while we waited for the lock.
        if person.email != email or person.disabled_at is not None:
            raise Forbidden(_NOT_INVITED)
        return sessions.start_session(account, "sign_on")
