"""An admin's pages for people and tokens."""

from fastapi import Response

from iabtrial.console.conduct import own_trials
from iabtrial.console.forms import RADIO, SELECT, Field, Form
from iabtrial.console.pages import FORM, Visit, page, redirect
from iabtrial.domain.roles import Permission
from iabtrial.domain.values import parse
from iabtrial.errors import InvalidInput
from iabtrial.identity import people, tokens
from iabtrial.messages.access import Grant

_ROLES = {
    "coordinator": "Coordinator: enrols and records, and sees no results",
    "monitor": "Monitor: sees unblinded results, and cannot enrol",
    "admin": "Admin: manages every trial, person and token",
}


def _grant_form(visit: Visit, *naming: Field) -> Form:
    trials = {each.id: f"{each.title} ({each.id})" if each.title else each.id for each in own_trials(visit)}
    fields = (
        Field("role", "Role", "", RADIO, _ROLES, required=True),
        Field("trial_id", "Trial", "", SELECT, trials, when="role=coordinator monitor", attributes={"required": ""}),
        Field("site", "Site", "They then see that site's participants only. Empty means all.", when="role=coordinator"),
    )
    return visit.form([*naming, *fields], {"role": "coordinator", **visit.data})


def _read_grant(form: Form) -> dict[str, str]:
    values = form.read()
    if values["role"] != "admin" and "trial_id" not in values:
        raise InvalidInput("Choose the trial that they work in.", field="trial_id")
    return values


@page("/console/people", Permission.ADMINISTER)
def list_people(visit: Visit) -> Response:
    return visit.render("people.html", found=people.list_people(visit.database, visit.actor, visit.paging()))


@page("/console/invite", Permission.ADMINISTER, FORM)
def invite(visit: Visit) -> Response:
    form = _grant_form(
        visit,
        Field("name", "Full name", "The audit trail shows it beside all that they do.", required=True),
        Field("username", "Username", "What they sign in with. Their email address works well.", required=True),
    )
    if visit.posted:
        with form.attempt():
            person = people.invite(
                visit.database, visit.actor, parse(people.Invitation, _read_grant(form)), visit.address
            )
            return _show_link(visit, person) if person.link else redirect(f"/console/people/{person.id}", done="role")
    return visit.render("grant.html", form=form, title="Invite a person", button="Invite", back="/console/people")


def _show_link(visit: Visit, person: people.InvitedPerson) -> Response:
    return visit.render("secret.html", person=person, secret=person.link, back=f"/console/people/{person.id}")


@page("/console/people/{person_id}", Permission.ADMINISTER, FORM)
def manage_person(visit: Visit) -> Response:
    who = visit.database, visit.actor, visit.request.path_params["person_id"]
    person = people.get_person(*who)
    if not visit.posted:
        return visit.render("person.html", person=person)
    match action := visit.data.get("action"):
        case "link":
            return _show_link(visit, people.issue_link(*who, visit.address))
        case "sessions":
            people.revoke_sessions(*who)
        case "disable" | "enable":
            people.set_disabled(*who, action == "disable")
        case "remove":
            people.remove_role(*who, visit.data.get("trial_id") or None)
        case _:
            raise InvalidInput("Use one of the buttons on the person's page.")
    return redirect(f"/console/people/{person.id}", done="sessions" if action == "sessions" else "saved")


@page("/console/tokens", Permission.ADMINISTER, FORM)
def list_tokens(visit: Visit) -> Response:
    if visit.posted:
        tokens.revoke_token(visit.database, visit.actor, visit.data.get("revoke", ""))
        return redirect("/console/tokens", done="revoked")
    return visit.render("tokens.html", found=tokens.list_tokens(visit.database, visit.actor, visit.paging()))


@page("/console/new-token", Permission.ADMINISTER, FORM)
def new_token(visit: Visit) -> Response:
    form = _grant_form(
        visit, Field("name", "Name", "The program that will use it, for the audit trail.", required=True)
    )
    if visit.posted:
        with form.attempt():
            issued = tokens.issue_token(visit.database, visit.actor, parse(Grant, _read_grant(form)))
            return visit.render("secret.html", person=None, secret=issued.token, back="/console/tokens")
    return visit.render("grant.html", form=form, title="Issue a token", button="Issue", back="/console/tokens")
