"""Enrolling: enter, confirm, and see the arm. Only the confirming POST draws, and the use case draws once."""

from dataclasses import replace

from fastapi import Response

from iabtrial.console.forms import HIDDEN, RADIO, SELECT, Field, Form
from iabtrial.console.pages import FORM, TRIAL, Visit, page, redirect, url
from iabtrial.domain.roles import Permission
from iabtrial.domain.values import parse
from iabtrial.messages.participants import Enrolment
from iabtrial.trials import enrolment
from iabtrial.trials.listing import get_participant, preview_enrolment

_MOST_RADIOS = 6


def _choice(name: str, label: str, levels: list[str]) -> Field:
    kind = RADIO if len(levels) <= _MOST_RADIOS else SELECT
    return Field(name, label, kind=kind, choices={level: level for level in levels}, required=True)


def _form(visit: Visit) -> Form:
    trial, hint = visit.trial, "Their study number, never their name."
    fields = [Field("participant_id", "Participant ID", hint, required=True, attributes={"autofocus": ""})]
    site = _choice("site", "Site", trial.sites) if trial.sites else Field("site", "Site")
    if visit.actor.more_sites:
        site = _choice("site", "Site", list(visit.actor.sites))
    elif visit.actor.site:
        site = replace(site, kind=HIDDEN, choices={}, required=False)
    fields.append(site)
    fields += [_choice(f"strata.{factor}", factor, levels) for factor, levels in trial.strata.items()]
    return Form(fields, visit.data)


@page(f"{TRIAL}/enrol", Permission.ENROL)
def enrol(visit: Visit) -> Response:
    return visit.render("enrol.html", form=_form(visit))


@page(f"{TRIAL}/confirm", Permission.ENROL, FORM)
def confirm(visit: Visit) -> Response:
    form, database, actor, trial_id = _form(visit), visit.database, visit.actor, visit.trial.id
    with form.attempt():
        request = parse(Enrolment, form.read())
        if visit.posted:
            _, created = enrolment.assign(database, actor, trial_id, request)
            return redirect(f"{visit.base}/assignment", id=request.participant_id, was="new" if created else "known")
        site, strata, known = preview_enrolment(database, actor, trial_id, request)
        if known:
            return redirect(f"{visit.base}/assignment", id=request.participant_id, was="known")
        back = url(f"{visit.base}/enrol", **form.typed)
        return visit.render("confirm.html", typed=form.typed, request=request, site=site, strata=strata, back=back)
    return visit.render("enrol.html", form=form)


@page(f"{TRIAL}/assignment", Permission.VIEW)
def assignment(visit: Visit) -> Response:
    participant = get_participant(visit.database, visit.actor, visit.trial.id, visit.query("id"))
    if participant.status in ("withdrawn", "in_error"):
        return redirect(f"{visit.base}/participant", id=participant.participant_id)
    return visit.render("assignment.html", participant=participant, was=visit.query("was"))
