"""Routes that issue and revoke tokens."""

from typing import Annotated

from fastapi import Query

from iabtrial.api.routing import Admin, Manager, Store, api_router
from iabtrial.identity import tokens
from iabtrial.messages.access import Grant, IssuedToken, TokenView
from iabtrial.messages.base import Page
from iabtrial.messages.trials import LedgerEntry
from iabtrial.trials import audit
from iabtrial.trials.audit import AuditQuery
from iabtrial.trials.paging import Paging

router = api_router("Access")


@router.post("/tokens", status_code=201)
def issue_token(database: Store, actor: Manager, grant: Grant) -> IssuedToken:
    return tokens.issue_token(database, actor, grant)


@router.get("/tokens")
def list_tokens(database: Store, actor: Manager, paging: Annotated[Paging, Query()]) -> Page[TokenView]:
    return tokens.list_tokens(database, actor, paging)


@router.delete("/tokens/{token_id}")
def revoke_token(database: Store, actor: Manager, token_id: str) -> TokenView:
    """It stops working at once, on every replica."""
    return tokens.revoke_token(database, actor, token_id)


@router.get("/audit")
def get_service_audit_trail(database: Store, actor: Admin, query: Annotated[AuditQuery, Query()]) -> Page[LedgerEntry]:
    """Who was given or lost the role of admin. Access to one trial is in that trial's ledger."""
    return audit.service_audit_trail(database, actor, query)
