"""Bearer tokens: issued once, stored hashed, revocable."""

import hashlib
import secrets
import uuid

import sqlalchemy as sa

from iabtrial.domain.access.holders import Token, token_id_for
from iabtrial.domain.events.access import TokenIssued, TokenRevoked
from iabtrial.domain.roles import SERVICE, Actor, Permission
from iabtrial.errors import Conflict, NotFound, Unauthenticated
from iabtrial.identity import managers
from iabtrial.identity.transaction import AccessTransaction, changing_access, find_token
from iabtrial.messages.access import Grant, IssuedToken, TokenView
from iabtrial.messages.base import Page
from iabtrial.store.database import Database
from iabtrial.store.tables.trials import tokens
from iabtrial.text import choose
from iabtrial.trials.paging import Paging, page
from iabtrial.trials.sql_storage import trial_from_row, trial_row

_FROM_SETTINGS = "settings-"
_FIRST_ADMIN = Grant(name="First administrator", role="admin")
_ACTIVE = tokens.c.revoked_at.is_(None)


def new_secret() -> str:
    """256 random bits. The prefix keeps a token from being read as a command-line flag."""
    return "iab_" + secrets.token_urlsafe(32)


def secret_hash(secret: str) -> str:
    return hashlib.sha256(secret.encode(errors="surrogatepass")).hexdigest()


def authenticate(database: Database, token: str) -> Actor:
    row = database.find(tokens, hash=secret_hash(token))
    if row is None or row["revoked_at"] is not None:
        raise Unauthenticated("The token is unknown or has been revoked. Ask an admin for a new one.")
    return Actor(
        f"token:{row['id']}", row["name"], row["role"], row["trial_id"], row["site"], code_break=row["code_break"]
    )


def checked_grant(connection: sa.Connection, grant: Grant) -> Grant:
    """The grant, if its trial exists, with its site spelled as the trial's design spells it."""
    if grant.trial_id is None:
        return grant
    design = trial_from_row(trial_row(connection, grant.trial_id)).design
    if grant.site is None or not design.sites:
        return grant
    site = choose(grant.site, design.sites, "site", field="site")
    return grant.model_copy(update={"site": site})


def issue_token(database: Database, actor: Actor, grant: Grant) -> IssuedToken:
    managers.require_may_issue(actor, grant)
    with changing_access(database, actor, grant.trial_id) as transaction:
        return _issue_random(transaction, checked_grant(transaction.connection, grant))


def list_tokens(database: Database, actor: Actor, paging: Paging, trial_id: str | None = None) -> Page[TokenView]:
    """All tokens, or those of one trial. A manager gets only their own trial's."""
    actor.require(Permission.MANAGE, trial_id)
    if managers.is_manager(actor):
        trial_id = actor.trial_id
    query = tokens.select().where(tokens.c.id > (paging.after or "")).order_by(tokens.c.id)
    if trial_id is not None:
        query = query.where(tokens.c.trial_id == trial_id)
    with database.read() as connection:
        return page(connection, query, paging.limit, "id", lambda row: TokenView(**row))


def revoke_token(database: Database, actor: Actor, token_id: str) -> TokenView:
    actor.require(Permission.MANAGE)
    with database.read() as connection:
        trial_id = _token(connection, token_id).trial_id
    if managers.is_manager(actor) and trial_id != actor.trial_id:
        raise _unknown(token_id)
    with changing_access(database, actor, trial_id) as transaction:
        token = _token(transaction.connection, token_id)
        if token.revoked_at is None:
            transaction.apply(TokenRevoked(id=token.id, name=token.name))
        return TokenView.model_validate(_token(transaction.connection, token_id))


def ensure_admin(database: Database, configured: str | None) -> str | None:
    """Make sure that someone can administer the service. Returns a token only if it had to make one.

    A configured token replaces the one configured before it, which is how an operator rotates it or gets back in.
    """
    with changing_access(database, SERVICE) as transaction:
        if configured is not None:
            _adopt_configured(transaction, configured)
            return None
        admins = tokens.select().where(tokens.c.role == "admin").limit(1)
        if transaction.connection.execute(admins).first():
            return None
        return _issue_random(transaction, _FIRST_ADMIN).token


def _adopt_configured(transaction: AccessTransaction, secret: str) -> None:
    connection = transaction.connection
    known = connection.execute(tokens.select().where(tokens.c.hash == secret_hash(secret))).first()
    if known is None:
        configured_before = tokens.select().where(tokens.c.id.startswith(_FROM_SETTINGS), _ACTIVE)
        for earlier in connection.execute(configured_before).all():
            transaction.apply(TokenRevoked(id=earlier.id, name=earlier.name))
        _issue(transaction, _FIRST_ADMIN, f"{_FROM_SETTINGS}{uuid.uuid4()}", secret)
    elif known.role != "admin":
        raise Conflict(f"IABTRIAL_ADMIN_TOKEN is already a {known.role}'s token. Choose another.")


def _issue_random(transaction: AccessTransaction, grant: Grant) -> IssuedToken:
    secret = new_secret()
    return _issue(transaction, grant, token_id_for(secret_hash(secret)), secret)


def _issue(transaction: AccessTransaction, grant: Grant, token_id: str, secret: str) -> IssuedToken:
    event = TokenIssued(id=token_id, name=grant.name, role=grant.role, trial_id=grant.trial_id, site=grant.site)
    if grant.gives_code_break:
        event = event.model_copy(update={"code_break": True})
    transaction.apply(event, hash=secret_hash(secret))
    view = TokenView.model_validate(_token(transaction.connection, token_id))
    return IssuedToken(**dict(view), token=secret)


def _token(connection: sa.Connection, token_id: str) -> Token:
    token = find_token(connection, token_id)
    if token is None:
        raise _unknown(token_id)
    return token


def _unknown(token_id: str) -> NotFound:
    return NotFound(f"Unknown token {token_id!r}. Use the id from the list of tokens, not the token itself.")
