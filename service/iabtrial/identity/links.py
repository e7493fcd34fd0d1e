"""One-time links. A link either sets a password, once, or lets people visit the demo, and never does both."""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

import sqlalchemy as sa

from iabtrial.domain.access.holders import Person
from iabtrial.domain.events.access import LinkIssued
from iabtrial.errors import Conflict, NotFound
from iabtrial.identity.demo import has_demo_link, in_simulated_trials
from iabtrial.identity.passwords import hash_password, set_password
from iabtrial.identity.sessions import start_session
from iabtrial.identity.tokens import new_secret, secret_hash
from iabtrial.identity.transaction import Account, known_person, own_account, roles_of
from iabtrial.store import outbox
from iabtrial.store.clock import from_now, timestamp
from iabtrial.store.database import Database
from iabtrial.store.tables.people import people

LINK_LIFETIME = timedelta(days=7)
LINK_PATH = "/console/welcome/"
DEMO_PATH = "/console/demo/"
INVITATION, RESET = "invitation", "reset"
"""The kinds of letter that carry a link, which is made when the letter is sent."""


def new_link(account: Account, public_url: str, lifetime: timedelta | None = None) -> str:
    secret = new_secret()
    event = LinkIssued(**account.names(), expires_at=from_now(lifetime or LINK_LIFETIME))
    account.transaction.apply(event, link_hash=secret_hash(secret))
    return f"{public_url.rstrip('/')}{LINK_PATH}{secret}"


def hand_over_link(account: Account, public_url: str) -> str:
    """Make a link for the actor to pass on, and withdraw any waiting letter, whose link would replace it."""
    outbox.withdraw(account.connection, account.id, INVITATION, RESET)
    return new_link(account, public_url)


def mail_link(account: Account) -> None:
    if account.person().email is None:
        raise Conflict("They have no email address. Make a link, and pass it on yourself.", field="mail")
    outbox.withdraw(account.connection, account.id, RESET)
    outbox.post(account.connection, INVITATION, account.id)


def link_holder(database: Database, link: str) -> Person:
    """Whose password this link sets. Looking does not use it up, since mail scanners open links before people do."""
    with database.read() as connection:
        person = _holder(connection, link)
        _refuse_demo_link(connection, person)
        return person


def use_link(database: Database, link: str, password: str) -> str:
    """Set a password, end any earlier sessions, and give the secret of a new one."""
    hashed = hash_password(password, link_holder(database, link).username)
    with _linked_account(database, link) as account:
        _refuse_demo_link(account.connection, account.person())
        return set_password(account, hashed)


def visit_demo(database: Database, link: str) -> str:
    """A session with no password, for someone with roles in simulated trials only. Others can use the link too."""
    with _linked_account(database, link) as account:
        person = account.person()
        roles = roles_of(account.connection, person.id)
        simulated = in_simulated_trials(account.connection, roles)
        if person.admin or person.has_password or not simulated or simulated != roles:
            raise _spent()
        return start_session(account, "demo")


@contextmanager
def _linked_account(database: Database, link: str) -> Iterator[Account]:
    with database.read() as connection:
        person = _holder(connection, link)
    with own_account(database, person.id, person.name) as account:
        _holder(account.connection, link)  # It may have been used or replaced while we waited for the lock.
        yield account


def _holder(connection: sa.Connection, link: str) -> Person:
    unexpired = people.c.link_expires_at > timestamp()
    person_id = connection.scalar(sa.select(people.c.id).where(people.c.link_hash == secret_hash(link), unexpired))
    if person_id is None:
        raise _spent()
    return known_person(connection, person_id)


def _refuse_demo_link(connection: sa.Connection, person: Person) -> None:
    """Refuse to set a password by a demo's link, with which any visitor could take over the account."""
    if has_demo_link(connection, person):
        raise NotFound("This link is for visiting a demo, so it cannot set a password. Ask your admin for a new link.")


def _spent() -> NotFound:
    return NotFound(
        f"This link has been used, replaced, or is more than {LINK_LIFETIME.days} days old (an hour, for a reset). "
        "If you have set your password, sign in. Otherwise ask your admin for a new link."
    )
