"""Enrolling: enter, confirm, and see the arm. Only the confirming POST draws, and the use case draws once."""

from fastapi import Response

from iabtrial.console.baseline_fields import (
    affirmation,
    covariate_fields,
    eligibility_fields,
    participant_site,
    strata_fields,
    with_site,
)
from iabtrial.console.forms import Field, Form
from iabtrial.console.pages import FORM, TRIAL, PageRequest, page, redirect, url
from iabtrial.domain.design.eligibility import describe_id_form
from iabtrial.domain.roles import Permission
from iabtrial.messages.participants import Enrolment
from iabtrial.trials import enrolment
from iabtrial.trials.listing import get_participant, preview_enrolment, randomised_by
from iabtrial.values import parse

_DIFFERENT = affirmation("different", "This is a different person")


def _form(visit: PageRequest) -> Form:
    trial, hint = visit.trial, "Their study number, never their name."
    if trial.id_pattern:
        hint += f" Its form is {describe_id_form(trial.id_pattern)}."
    fields = [Field("participant_id", "Participant ID", hint, required=True, attributes={"autofocus": ""})]
    fields += participant_site(visit)
    fields += [*strata_fields(trial), *covariate_fields(trial), *eligibility_fields(trial)]
    return Form(fields, visit.data)


@page(f"{TRIAL}/enrol", Permission.ENROL)
def enrol(visit: PageRequest) -> Response:
    return visit.render("enrol.html", form=_form(visit))


@page(f"{TRIAL}/confirm", Permission.ENROL, FORM)
def confirm(visit: PageRequest) -> Response:
    form, database, actor, trial_id = _form(visit), visit.database, visit.actor, visit.trial.id
    with form.attempt():
        request = parse(Enrolment, with_site(form.read()))
        baseline, known, twins = preview_enrolment(database, actor, trial_id, request)
        if known:
            return redirect(f"{visit.base}/assignment", id=request.participant_id, was="known")
        question = visit.form([_DIFFERENT] if twins else [])
        if visit.posted:
            with question.attempt():
                question.read()
        if visit.posted and not question.errors:
            _, created = enrolment.assign(database, actor, trial_id, request)
            return redirect(f"{visit.base}/assignment", id=request.participant_id, was="new" if created else "known")
        back = url(f"{visit.base}/enrol", **form.typed)
        return visit.render("confirm.html", form=question, typed=form.typed, baseline=baseline, twins=twins, back=back)
    return visit.render("enrol.html", form=form)


@page(f"{TRIAL}/assignment", Permission.VIEW)
def assignment(visit: PageRequest) -> Response:
    participant = get_participant(visit.database, visit.actor, visit.trial.id, visit.query("id"))
    if participant.status in ("withdrawn", "in_error"):
        return redirect(f"{visit.base}/participant", id=participant.participant_id)
    by = randomised_by(visit.database, visit.actor, visit.trial.id, participant.participant_id)
    return visit.render("assignment.html", participant=participant, by=by, was=visit.query("was"))
