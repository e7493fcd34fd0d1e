"""Pages for people, tokens and waiting mail: an admin's for the whole service, and a manager's within a trial."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace

from fastapi import Response

from iabtrial.console.conduct import own_trials
from iabtrial.console.controls import CHECKBOX, RADIO, SELECT
from iabtrial.console.forms import Field, Form
from iabtrial.console.pages import FORM, TRIAL, PageRequest, page, redirect
from iabtrial.domain.roles import MANAGED_ROLES, SITE_ROLES, Permission
from iabtrial.errors import InvalidInput
from iabtrial.identity import factors, people, tokens
from iabtrial.mail import sending
from iabtrial.messages.access import EmailChange, Grant, Invitation, InvitedPerson
from iabtrial.text import choose
from iabtrial.trials.recruitment import site_choices
from iabtrial.values import parse

_ROLES = {
    "coordinator": "Coordinator: enrols and records, and sees no results",
    "manager": "Manager: runs one trial and its people, and sees no results",
    "monitor": "Monitor: sees unblinded results, and cannot enrol",
    "pharmacist": "Pharmacist: manages a blinded trial's kits, and sees no outcomes",
    "admin": "Admin: manages every trial, person and token",
}


_EMAIL = Field("email", "Email address", "Any mail goes here, and single sign-on lets in whoever holds it.")
_SITE_ROLES = f"role={' '.join(SITE_ROLES)}"
_CODE_BREAK = Field(
    "code_break", "May break the code of a blinded trial in an emergency", kind=CHECKBOX, when=_SITE_ROLES
)
_SITE = Field(
    "site",
    "Site",
    "They then see that site's participants or kits only. Empty means all.",
    SELECT,
    when=_SITE_ROLES,
)
_REPLACE = Field("replace", "Replace any role and sites that they have in this trial", kind=CHECKBOX)


def _root(request: PageRequest) -> str:
    return request.base if _trial_id(request) else "/console"


def _trial_id(request: PageRequest) -> str | None:
    return request.http.path_params.get("trial_id")


def _site_field(sites: Mapping[str, Sequence[str]]) -> list[Field]:
    """The field that limits a role to a site, from each trial's sites. The page's script shows the chosen trial's."""
    names = {name: name for each in sites.values() for name in each}
    if not names:
        return []
    return [replace(_SITE, choices=names, attributes={"data-by-trial": json.dumps(sites)})]


def _grant_form(
    request: PageRequest, managed: Sequence[str], naming: Sequence[Field], last: Sequence[Field] = ()
) -> Form:
    """The form that gives a role to a person or a token. A manager is offered only the `managed` roles."""
    roles = dict(_ROLES)
    if not request.actor.may(Permission.ADMINISTER):
        roles = {role: _ROLES[role] for role in managed}
    if _trial_id(request):
        roles.pop("admin", None)
        place = _site_field({request.trial.id: site_choices(*request.in_trial)})
    else:
        trials = {each.id: f"{each.title} ({each.id})" if each.title else each.id for each in own_trials(request)}
        when = "role=" + " ".join(role for role in _ROLES if role != "admin")
        place = [Field("trial_id", "Trial", "", SELECT, trials, when=when, attributes={"required": ""})]
        place += _site_field({each: site_choices(request.database, request.actor, each) for each in trials})
    if request.actor.may(Permission.ADMINISTER):
        place.append(_CODE_BREAK)
    role = Field("role", "Role", "", RADIO, roles, required=True)
    return request.form([*naming, role, *place, *last], {"role": next(iter(roles)), **request.data})


def _read_grant(request: PageRequest, form: Form) -> dict[str, str]:
    values = form.read()
    if _trial_id(request):
        values["trial_id"] = request.trial.id
    if values["role"] != "admin" and "trial_id" not in values:
        raise InvalidInput("Choose the trial that they work in.", field="trial_id")
    if request.data.get("site") and values["role"] != "admin":
        # Check a site even if the form offered none, since ignoring it would give access to every site.
        known = site_choices(request.database, request.actor, values["trial_id"])
        values["site"] = choose(request.data["site"], known, "site", field="site")
    return values


@page("/console/people", Permission.ADMINISTER)
@page(TRIAL + "/people", Permission.MANAGE)
def list_people(request: PageRequest) -> Response:
    return request.render(
        "people.html",
        found=people.list_people(request.database, request.actor, request.paging(), _trial_id(request)),
        root=_root(request),
        of_all=factors.required_of_all(request.database),
    )


@page("/console/second-factor/everyone", Permission.ADMINISTER, ["POST"])
def require_factor_of_all(request: PageRequest) -> Response:
    action = request.data.get("action")
    if action not in ("require", "waive"):
        raise InvalidInput("Use the button on the page of people.")
    people.require_factor_of_all(request.database, request.actor, action == "require")
    return redirect("/console/people", done="saved")


@page("/console/invite", Permission.ADMINISTER, FORM)
@page(TRIAL + "/invite", Permission.MANAGE, FORM)
def invite(request: PageRequest) -> Response:
    form = _grant_form(
        request,
        MANAGED_ROLES,
        [
            Field("name", "Full name", "The audit trail shows it beside all that they do.", required=True),
            Field("username", "Username", "What they sign in with. No mail is sent to it.", required=True),
            _EMAIL,
        ],
        [_REPLACE],
    )
    if request.posted:
        with form.attempt():
            invitation = parse(Invitation, _read_grant(request, form))
            mail = request.settings.sends_mail
            return _show_link(
                request, people.invite(request.database, request.actor, invitation, request.address, mail=mail)
            )
    return request.render(
        "grant.html", form=form, title="Invite a person", button="Invite", back=f"{_root(request)}/people"
    )


def _show_link(request: PageRequest, person: InvitedPerson) -> Response:
    their_page = f"{_root(request)}/people/{person.id}"
    if person.link is None:
        return redirect(their_page, done="mailed" if person.mailed else "role")
    return request.render("secret.html", person=person, secret=person.link, back=their_page)


@page("/console/people/{person_id}", Permission.ADMINISTER, FORM)
@page(TRIAL + "/people/{person_id}", Permission.MANAGE, FORM)
def manage_person(request: PageRequest) -> Response:
    who = request.database, request.actor, request.http.path_params["person_id"]
    person = people.get_person(*who)
    form = Form([_EMAIL], {"email": person.email or ""})
    shown = {"person": person, "root": _root(request), "of_all": factors.required_of_all(request.database)}
    if not request.posted:
        return request.render("person.html", None, form=form, **shown)
    match action := request.data.get("action"):
        case "email":
            form = request.form([_EMAIL])
            with form.attempt():
                people.set_email(*who, parse(EmailChange, {"email": form.read().get("email")}).email)
            if form.failure:
                return request.render("person.html", None, form=form, **shown)
        case "require-factor" | "waive-factor":
            people.require_factor(*who, action == "require-factor")
        case "reset-factor":
            people.reset_factor(*who)
        case "link":
            return _show_link(request, people.issue_link(*who, request.address))
        case "mail-link":
            request.settings.require_mail()
            return _show_link(request, people.issue_link(*who, request.address, mail=True))
        case "sessions":
            people.revoke_sessions(*who)
        case "disable" | "enable":
            people.set_disabled(*who, action == "disable")
        case "remove":
            left = people.remove_role(*who, request.data.get("trial_id") or None, request.data.get("site") or None)
            if _trial_id(request) and not left.roles:
                return redirect(f"{request.base}/people", done="saved")
        case _:
            raise InvalidInput("Use one of the buttons on the person's page.")
    return redirect(f"{_root(request)}/people/{person.id}", done="sessions" if action == "sessions" else "saved")


@page("/console/tokens", Permission.ADMINISTER, FORM)
@page(TRIAL + "/tokens", Permission.MANAGE, FORM)
def list_tokens(request: PageRequest) -> Response:
    if request.posted:
        tokens.revoke_token(request.database, request.actor, request.data.get("revoke", ""))
        return redirect(f"{_root(request)}/tokens", done="revoked")
    return request.render(
        "tokens.html",
        found=tokens.list_tokens(request.database, request.actor, request.paging(), _trial_id(request)),
        root=_root(request),
    )


@page("/console/new-token", Permission.ADMINISTER, FORM)
@page(TRIAL + "/new-token", Permission.MANAGE, FORM)
def new_token(request: PageRequest) -> Response:
    form = _grant_form(
        request,
        ["manager"],
        [Field("name", "Name", "The program that will use it, for the audit trail.", required=True)],
    )
    if request.posted:
        with form.attempt():
            issued = tokens.issue_token(request.database, request.actor, parse(Grant, _read_grant(request, form)))
            return request.render("secret.html", person=None, secret=issued.token, back=f"{_root(request)}/tokens")
    return request.render(
        "grant.html", form=form, title="Issue a token", button="Issue", back=f"{_root(request)}/tokens"
    )


@page("/console/mail", Permission.ADMINISTER, FORM)
def waiting_mail(request: PageRequest) -> Response:
    if request.posted:
        sending.retry_mail(request.database, request.actor)
        return redirect("/console/mail", done="retry")
    return request.render("mail.html", mail=sending.mail_status(request.database, request.actor, request.settings))
