"""Pages that take a participant's baseline: enrolling, and correcting it afterwards.

Enrolling has three steps: enter, confirm, and see the arm. Only the confirming POST randomises.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from fastapi import Response

from iabtrial.console.controls import CHECKBOX, HIDDEN, NUMBER, ONE_SITE, RADIO, SELECT
from iabtrial.console.forms import REASON, REVISION, Field, Form, written
from iabtrial.console.pages import FORM, TRIAL, PageRequest, page, redirect, url
from iabtrial.domain.design.covariates import CovariateSpec
from iabtrial.domain.design.eligibility import describe_id_form
from iabtrial.domain.roles import Permission
from iabtrial.errors import Conflict, InvalidInput
from iabtrial.messages.participants import BaselineCorrection, Enrolment, ParticipantView
from iabtrial.messages.trials import TrialView
from iabtrial.trials import enrolment
from iabtrial.trials.baseline import correct_baseline
from iabtrial.trials.listing import get_participant, preview_enrolment, randomised_by
from iabtrial.trials.recruitment import site_choices
from iabtrial.values import parse

COVARIATES, ELIGIBILITY = "Baseline", "Eligibility"
_MOST_RADIOS = 6


def _choice(name: str, label: str, levels: list[str]) -> Field:
    kind = RADIO if len(levels) <= _MOST_RADIOS else SELECT
    return Field(name, label, kind=kind, choices={level: level for level in levels}, required=True)


def _strata_fields(trial: TrialView) -> list[Field]:
    return [_choice(f"strata.{factor}", factor, levels) for factor, levels in trial.strata.items()]


def _covariate_fields(trial: TrialView) -> list[Field]:
    return [_covariate(name, spec) for name, spec in (trial.covariates or {}).items()]


def _covariate(name: str, stored: Mapping[str, Any]) -> Field:
    spec = CovariateSpec.model_validate(stored)
    if spec.levels is not None:
        # A list, since a radio button cannot be put back to "not known".
        levels = {level: level for level in spec.levels}
        return Field(f"covariates.{name}", name, kind=SELECT, choices=levels, section=COVARIATES)
    hint = f"A number, {spec.range}." if spec.range else "A number."
    # A phone's decimal keypad has no minus sign.
    keypad = {"inputmode": "decimal"} if spec.min is not None and spec.min >= 0 else {}
    return Field(f"covariates.{name}", name, hint, NUMBER, section=COVARIATES, attributes=keypad)


def _affirmation(name: str, statement: str) -> Field:
    """A box that must be ticked. Its error never says to tick it, since only a true statement should be."""
    return Field(name, statement, kind=CHECKBOX, required=True, if_empty="Nobody is assigned unless this is true.")


def _eligibility_fields(trial: TrialView) -> list[Field]:
    return [
        replace(_affirmation(f"eligibility.{name}", wording), section=ELIGIBILITY)
        for name, wording in (trial.eligibility or {}).items()
    ]


_NEW_SITE = Field("new_site", "Or a site that has not enrolled before", kind=ONE_SITE)


def _participant_site(request: PageRequest) -> list[Field]:
    """The fields for the site. One can be typed only in a trial that has enrolled at sites without listing them."""
    own = list(request.actor.sites)
    if len(own) == 1:
        return [Field("site", "Site", kind=HIDDEN)]
    if own or request.trial.sites:
        return [_choice("site", "Site", own or request.trial.sites)]
    in_use = site_choices(*request.in_trial)
    if not in_use:
        return []
    return [Field("site", "Site", kind=SELECT, choices={name: name for name in in_use}), _NEW_SITE]


def _with_site(values: dict[str, Any]) -> dict[str, Any]:
    """A form's values, with a typed site in the place of a chosen one."""
    if "new_site" not in values:
        return values
    if "site" in values:
        raise InvalidInput("Choose a site or type a new one, not both.", field="new_site")
    return {"site" if name == "new_site" else name: value for name, value in values.items()}


_DIFFERENT = _affirmation("different", "This is a different person")


def _enrolment_form(request: PageRequest) -> Form:
    trial, hint = request.trial, "Their study number, never their name."
    if trial.id_pattern:
        hint += f" Its form is {describe_id_form(trial.id_pattern)}."
    fields = [Field("participant_id", "Participant ID", hint, required=True, attributes={"autofocus": ""})]
    fields += _participant_site(request)
    fields += [*_strata_fields(trial), *_covariate_fields(trial), *_eligibility_fields(trial)]
    return Form(fields, request.data)


@page(f"{TRIAL}/enrol", Permission.ENROL)
def enrol(request: PageRequest) -> Response:
    return request.render("enrol.html", form=_enrolment_form(request))


@page(f"{TRIAL}/confirm", Permission.ENROL, FORM)
def confirm(request: PageRequest) -> Response:
    form, database, actor, trial_id = _enrolment_form(request), *request.in_trial
    with form.attempt():
        asked = parse(Enrolment, _with_site(form.read()))
        baseline, known, twins = preview_enrolment(database, actor, trial_id, asked)
        if known:
            return redirect(f"{request.base}/assignment", id=asked.participant_id, was="known")
        question = request.form([_DIFFERENT] if twins else [])
        if request.posted:
            with question.attempt():
                question.read()
        if request.posted and not question.errors:
            _, created = enrolment.assign(database, actor, trial_id, asked)
            return redirect(f"{request.base}/assignment", id=asked.participant_id, was="new" if created else "known")
        back = url(f"{request.base}/enrol", **form.typed)
        return request.render(
            "confirm.html", form=question, typed=form.typed, baseline=baseline, twins=twins, back=back
        )
    return request.render("enrol.html", form=form)


@page(f"{TRIAL}/assignment", Permission.VIEW)
def assignment(request: PageRequest) -> Response:
    participant = get_participant(*request.in_trial, request.query("id"))
    if participant.status in ("withdrawn", "in_error"):
        return redirect(f"{request.base}/participant", id=participant.participant_id)
    by = randomised_by(*request.in_trial, participant.participant_id)
    return request.render("assignment.html", participant=participant, by=by, was=request.query("was"))


_ID = Field("new_participant_id", "Participant ID", "An ID that is replaced can never be used again.", required=True)


def _correction_fields(request: PageRequest) -> list[Field]:
    trial = request.trial
    site = [] if len(request.actor.sites) == 1 else _participant_site(request)
    return [_ID, *site, *_strata_fields(trial), *_covariate_fields(trial), REASON, REVISION]


def _correction(request: PageRequest, form: Form) -> BaselineCorrection:
    values: dict[str, Any] = _with_site(form.read()) | {"participant_id": request.query("id")}
    emptied = dict.fromkeys(request.trial.covariates or ())
    return parse(BaselineCorrection, values | {"covariates": emptied | values.get("covariates", {})})


def _current_values(fields: list[Field], shown: ParticipantView) -> dict[str, str]:
    return written(fields, dict(shown) | {"new_participant_id": shown.participant_id})


@page(f"{TRIAL}/participant/correct-baseline", Permission.ENROL, FORM)
def correct_baseline_page(request: PageRequest) -> Response:
    fields = _correction_fields(request)
    form = request.form(fields)
    if request.posted:
        # The participant is not looked up first: if the form is sent twice, their ID may have changed by now.
        with form.attempt():
            asked = _correction(request, form)
            saved = correct_baseline(*request.in_trial, asked)
            done = "unchanged" if saved.revision == asked.revision else "saved"
            return redirect(f"{request.base}/participant", id=saved.participant_id, done=done)
    shown = request.participant()
    if not request.posted:
        form.typed = _current_values(fields, shown)
    elif isinstance(form.failure, Conflict) and "revision" in form.failure.details:
        # The form holds every value, so keeping what was typed would put back what someone else corrected.
        form.typed = _current_values(fields, shown) | {"reason": form.typed["reason"]}
        form.errors = {"": "Nothing was saved, because this record changed while you had it open. Here it is afresh."}
    back = url(f"{request.base}/participant", id=shown.participant_id)
    return request.render("correct_baseline.html", form=form, participant=shown, back=back)
