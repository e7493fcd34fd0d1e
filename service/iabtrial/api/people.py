"""Routes that manage the people who sign in to the console."""

from typing import Annotated

from fastapi import Query, Request

from iabtrial.api.routing import Admin, Manager, Store, api_router, public_url
from iabtrial.identity import factors, people
from iabtrial.messages.access import (
    EmailChange,
    FactorPolicy,
    FactorPolicyChange,
    FactorRequirement,
    Invitation,
    InvitedPerson,
    PersonView,
)
from iabtrial.messages.base import Page
from iabtrial.trials.paging import Paging

router = api_router("Access")


@router.post("/people", status_code=201)
def invite_person(request: Request, database: Store, actor: Manager, invitation: Invitation) -> InvitedPerson:
    """Someone new gets a one-time link, which you pass on. A known username gains the role, or a further site.

    If the service sends mail and they have an `email`, the link goes there instead.
    """
    return people.invite(database, actor, invitation, public_url(request), mail=request.app.state.settings.sends_mail)


@router.get("/people")
def list_people(database: Store, actor: Manager, paging: Annotated[Paging, Query()]) -> Page[PersonView]:
    return people.list_people(database, actor, paging)


@router.post("/people/{person_id}/link")
def issue_link(request: Request, database: Store, actor: Manager, person_id: str, mail: bool = False) -> InvitedPerson:
    """For a forgotten password or an expired invitation. It replaces any unused link. `mail` sends it to them."""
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
    """Ends their sessions, their password and any unused link."""
    return people.set_disabled(database, actor, person_id, True)


@router.post("/people/{person_id}/enable")
def enable_person(database: Store, actor: Admin, person_id: str) -> PersonView:
    """They keep their roles, and need a new link."""
    return people.set_disabled(database, actor, person_id, False)


@router.put("/people/{person_id}/email")
def set_email(database: Store, actor: Admin, person_id: str, change: EmailChange) -> PersonView:
    """Replacing or removing an address signs the person out."""
    return people.set_email(database, actor, person_id, change.email)


@router.put("/people/{person_id}/second-factor")
def require_second_factor(database: Store, actor: Admin, person_id: str, body: FactorRequirement) -> PersonView:
    """Someone who has none is signed out, and must set one up when they next sign in."""
    return people.require_factor(database, actor, person_id, body.required)


@router.delete("/people/{person_id}/second-factor")
def reset_second_factor(database: Store, actor: Admin, person_id: str) -> PersonView:
    """For someone who lost theirs. It ends their recovery codes and sessions too."""
    return people.reset_factor(database, actor, person_id)


@router.get("/second-factor")
def get_second_factor_policy(database: Store, actor: Admin) -> FactorPolicy:
    return FactorPolicy(required=factors.required_of_all(database))


@router.put("/second-factor")
def require_second_factor_of_all(database: Store, actor: Admin, body: FactorPolicyChange) -> FactorPolicy:
    """Of those invited later, too. Everyone who has none is signed out. Tokens are not affected."""
    people.require_factor_of_all(database, actor, body.required)
    return FactorPolicy(required=body.required)
