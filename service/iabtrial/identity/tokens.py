"""Bearer tokens: issued once, stored hashed, revocable."""

import hashlib
import secrets
import uuid
from typing import Any

import sqlalchemy as sa

from iabtrial.domain.events import access as events
from iabtrial.domain.roles import SERVICE, Actor, Permission
from iabtrial.errors import Conflict, NotFound, Unauthenticated
from iabtrial.identity.transaction import changing_access
from iabtrial.messages.access import Grant, IssuedToken, TokenView
from iabtrial.messages.base import Page
from iabtrial.store.database import Database
from iabtrial.store.ledger import Chain
from iabtrial.store.tables.base import timestamp
from iabtrial.store.tables.trials import tokens
from iabtrial.text import choose
from iabtrial.trials.paging import Paging, page
from iabtrial.trials.transaction import trial_from_row, trial_row

_FROM_SETTINGS = "settings-"
_ACTIVE = tokens.c.revoked_at.is_(None)
_ACTOR = tokens.select().where(tokens.c.hash == sa.bindparam("hash"), _ACTIVE)


def new_secret() -> str:
    """256 random bits. The prefix keeps a token from being read as a command-line flag."""
    return "iab_" + secrets.token_urlsafe(32)


def secret_hash(secret: str) -> str:
    return hashlib.sha256(secret.encode(errors="surrogatepass")).hexdigest()


def authenticate(database: Database, token: str) -> Actor:
    row = database.first(_ACTOR, {"hash": secret_hash(token)})
    if row is None:
        raise Unauthenticated("The token is unknown or has been revoked. Ask an admin for a new one.")
    return Actor(f"token:{row['id']}", row["name"], row["role"], row["trial_id"], row["site"])


def checked_grant(connection: sa.Connection, grant: Grant) -> Grant:
    """The grant, with its site spelled as the trial's design spells it."""
    if grant.trial_id is None or grant.site is None:
        return grant
    sites = trial_from_row(trial_row(connection, grant.trial_id)).design.sites
    return grant.model_copy(update={"site": choose(grant.site, sites, "site", field="site")}) if sites else grant


def issue_token(database: Database, actor: Actor, grant: Grant) -> IssuedToken:
    actor.require(Permission.ADMINISTER)
    with changing_access(database, actor, grant.trial_id) as (connection, chain):
        return _store(connection, chain, actor, checked_grant(connection, grant), new_secret())


def list_tokens(database: Database, actor: Actor, paging: Paging) -> Page[TokenView]:
    actor.require(Permission.ADMINISTER)
    query = tokens.select().where(tokens.c.id > (paging.after or "")).order_by(tokens.c.id)
    with database.read() as connection:
        return page(connection, query, paging.limit, "id", lambda row: TokenView(**row))


def revoke_token(database: Database, actor: Actor, token_id: str) -> TokenView:
    actor.require(Permission.ADMINISTER)
    query = tokens.select().where(tokens.c.id == token_id)
    row = database.first(query) if token_id.isprintable() else None
    if row is None:
        raise NotFound(f"Unknown token {token_id!r}. Use the id from the list of tokens, not the token itself.")
    with changing_access(database, actor, row["trial_id"]) as (connection, chain):
        _revoke(connection, chain, actor, tokens.c.id == token_id)
        return TokenView(**connection.execute(query).mappings().one())


def ensure_admin(database: Database, configured: str | None) -> str | None:
    """Make sure that someone can administer the service. Returns a token only if it had to make one.

    A configured token replaces the one configured before it, which is how an operator rotates it or gets back in.
    """
    grant = Grant(name="First administrator", role="admin")
    with changing_access(database, SERVICE, None) as (connection, chain):
        if configured is None:
            if connection.execute(tokens.select().where(tokens.c.role == "admin").limit(1)).first():
                return None
            return _store(connection, chain, SERVICE, grant, new_secret()).token
        known = connection.execute(tokens.select().where(tokens.c.hash == secret_hash(configured))).first()
        if known is None:
            _revoke(connection, chain, SERVICE, tokens.c.id.startswith(_FROM_SETTINGS))
            _store(connection, chain, SERVICE, grant, configured, _FROM_SETTINGS)
        elif known.role != "admin":
            raise Conflict(f"IABTRIAL_ADMIN_TOKEN is already a {known.role}'s token. Choose another.")
        return None


def _store(
    connection: sa.Connection, chain: Chain, actor: Actor, grant: Grant, token: str, id_prefix: str = ""
) -> IssuedToken:
    granted = {"id": f"{id_prefix}{uuid.uuid4()}", **grant.model_dump()}
    row: dict[str, Any] = {**granted, "created_at": timestamp(), "revoked_at": None}
    connection.execute(tokens.insert(), {**row, "hash": secret_hash(token)})
    event = events.TokenIssued(**granted)
    chain.append(actor.name, actor.id, event.kind, event.data(), row["created_at"])
    return IssuedToken(**row, token=token)


def _revoke(connection: sa.Connection, chain: Chain, actor: Actor, which: sa.ColumnElement[bool]) -> None:
    now = timestamp()
    revoking = tokens.update().where(which, _ACTIVE).values(revoked_at=now).returning(tokens.c.id, tokens.c.name)
    for row in connection.execute(revoking).all():
        event = events.TokenRevoked(id=row.id, name=row.name)
        chain.append(actor.name, actor.id, event.kind, event.data(), now)
