"""Routes for access to the service: tokens, the people who sign in to the console, and the mail that they await."""

from typing import Annotated

from fastapi import Query, Request

from iabtrial.api.routing import Admin, Manager, Store, api_router, public_url
from iabtrial.identity import factors, people, tokens
from iabtrial.mail import sending
from iabtrial.messages.access import (
    EmailChange,
    FactorPolicy,
    FactorPolicyChange,
    FactorRequirement,
    Grant,
    Invitation,
    InvitedPerson,
    IssuedToken,
    MailStatus,
    PersonView,
    TokenView,
)
from iabtrial.messages.base import Page
from iabtrial.messages.trials import LedgerEntry
from iabtrial.trials import audit
from iabtrial.trials.audit import AuditQuery
from iabtrial.trials.paging import Paging

router = api_router("Access")


@router.post("/tokens", status_code=201)
def issue_token(database: Store, actor: Manager, grant: Grant) -> IssuedToken:
    """Issue a token for a program. The reply shows it this once."""
    return tokens.issue_token(database, actor, grant)


@router.get("/tokens")
def list_tokens(database: Store, actor: Manager, paging: Annotated[Paging, Query()]) -> Page[TokenView]:
    return tokens.list_tokens(database, actor, paging)


@router.delete("/tokens/{token_id}")
def revoke_token(database: Store, actor: Manager, token_id: str) -> TokenView:
    """Revoke a token. It stops working at once, on every replica."""
    return tokens.revoke_token(database, actor, token_id)


@router.get("/audit")
def get_service_audit_trail(database: Store, actor: Admin, query: Annotated[AuditQuery, Query()]) -> Page[LedgerEntry]:
    """Who was given or lost the role of admin. Access to one trial is in that trial's ledger."""
    return audit.service_audit_trail(database, actor, query)


@router.post("/people", status_code=201)
def invite_person(request: Request, database: Store, actor: Manager, invitation: Invitation) -> InvitedPerson:
    """Invite a person. Someone new gets a one-time link, which you pass on. A known username gains the role or site.

    If the service sends mail and they have an `email`, the link goes there instead.
    """
    return people.invite(database, actor, invitation, public_url(request), mail=request.app.state.settings.sends_mail)


@router.get("/people")
def list_people(database: Store, actor: Manager, paging: Annotated[Paging, Query()]) -> Page[PersonView]:
    return people.list_people(database, actor, paging)


@router.post("/people/{person_id}/link")
def issue_link(request: Request, database: Store, actor: Manager, person_id: str, mail: bool = False) -> InvitedPerson:
    """Make a new link, for a forgotten password or an expired invitation. `mail` sends it to the person.

    It replaces any unused link.
    """
    if mail:
        request.app.state.settings.require_mail()
    return people.issue_link(database, actor, person_id, public_url(request), mail=mail)


@router.delete("/people/{person_id}/roles")
def remove_role(
    database: Store, actor: Manager, person_id: str, trial_id: str | None = None, site: str | None = None
) -> PersonView:
    """Remove the person's role in a trial or, without `trial_id`, the role of admin.

    With `site`, remove only that site. Removing their last site removes the role.
    """
    return people.remove_role(database, actor, person_id, trial_id, site)


@router.delete("/people/{person_id}/sessions")
def revoke_sessions(database: Store, actor: Manager, person_id: str) -> PersonView:
    """Sign the person out everywhere, at once."""
    return people.revoke_sessions(database, actor, person_id)


@router.post("/people/{person_id}/disable")
def disable_person(database: Store, actor: Admin, person_id: str) -> PersonView:
    """Disable a person's account. That ends their sessions, their password and any unused link."""
    return people.set_disabled(database, actor, person_id, True)


@router.post("/people/{person_id}/enable")
def enable_person(database: Store, actor: Admin, person_id: str) -> PersonView:
    """Enable a disabled account. The person keeps their roles, and needs a new link."""
    return people.set_disabled(database, actor, person_id, False)


@router.put("/people/{person_id}/email")
def set_email(database: Store, actor: Admin, person_id: str, change: EmailChange) -> PersonView:
    """Set a person's email address. Replacing or removing one signs them out."""
    return people.set_email(database, actor, person_id, change.email)


@router.put("/people/{person_id}/second-factor")
def require_second_factor(database: Store, actor: Admin, person_id: str, body: FactorRequirement) -> PersonView:
    """Require a second factor of one person, or stop requiring it.

    Someone who has none is signed out, and must set one up when they next sign in.
    """
    return people.require_factor(database, actor, person_id, body.required)


@router.delete("/people/{person_id}/second-factor")
def reset_second_factor(database: Store, actor: Admin, person_id: str) -> PersonView:
    """Remove the second factor of someone who lost it. That ends their recovery codes and sessions too."""
    return people.reset_factor(database, actor, person_id)


@router.get("/second-factor")
def get_second_factor_policy(database: Store, actor: Admin) -> FactorPolicy:
    return FactorPolicy(required=factors.required_of_all(database))


@router.put("/second-factor")
def require_second_factor_of_all(database: Store, actor: Admin, body: FactorPolicyChange) -> FactorPolicy:
    """Require a second factor of everyone, including those invited later, or stop requiring it.

    Everyone who has none is signed out. Tokens are not affected.
    """
    people.require_factor_of_all(database, actor, body.required)
    return FactorPolicy(required=body.required)


@router.get("/mail")
def get_mail(request: Request, database: Store, actor: Admin) -> MailStatus:
    """The mail that is waiting to be sent, and why."""
    return sending.mail_status(database, actor, request.app.state.settings)


@router.post("/mail/retry")
def retry_mail(request: Request, database: Store, actor: Admin) -> MailStatus:
    """Try all the waiting mail now, as after mending an address or the mail server."""
    sending.retry_mail(database, actor)
    return sending.mail_status(database, actor, request.app.state.settings)
