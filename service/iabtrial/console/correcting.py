"""The page that corrects a participant's ID, site, strata or covariates."""

from typing import Any

from fastapi import Response

from iabtrial.console.baseline_fields import covariate_fields, participant_site, strata_fields, with_site
from iabtrial.console.forms import REASON, REVISION, Field, Form, written
from iabtrial.console.pages import FORM, TRIAL, PageRequest, page, redirect, url
from iabtrial.domain.roles import Permission
from iabtrial.errors import Conflict
from iabtrial.messages.participants import BaselineCorrection, ParticipantView
from iabtrial.trials.baseline import correct_baseline
from iabtrial.values import parse

_ID = Field("new_participant_id", "Participant ID", "An ID that is replaced can never be used again.", required=True)


def _fields(visit: PageRequest) -> list[Field]:
    trial = visit.trial
    site = [] if len(visit.actor.sites) == 1 else participant_site(visit)
    return [_ID, *site, *strata_fields(trial), *covariate_fields(trial), REASON, REVISION]


def _request(visit: PageRequest, form: Form) -> BaselineCorrection:
    values: dict[str, Any] = with_site(form.read()) | {"participant_id": visit.query("id")}
    emptied = dict.fromkeys(visit.trial.covariates or ())
    return parse(BaselineCorrection, values | {"covariates": emptied | values.get("covariates", {})})


def _as_it_stands(fields: list[Field], shown: ParticipantView) -> dict[str, str]:
    return written(fields, dict(shown) | {"new_participant_id": shown.participant_id})


@page(f"{TRIAL}/participant/correct-baseline", Permission.ENROL, FORM)
def correct_baseline_page(visit: PageRequest) -> Response:
    fields = _fields(visit)
    form = visit.form(fields)
    if visit.posted:
        # The participant is not looked up first: if the form is sent twice, their ID may have changed by now.
        with form.attempt():
            request = _request(visit, form)
            saved = correct_baseline(visit.database, visit.actor, visit.trial.id, request)
            done = "unchanged" if saved.revision == request.revision else "saved"
            return redirect(f"{visit.base}/participant", id=saved.participant_id, done=done)
    shown = visit.participant()
    if not visit.posted:
        form.typed = _as_it_stands(fields, shown)
    elif isinstance(form.failure, Conflict) and "revision" in form.failure.details:
        # The form holds every value, so keeping what was typed would put back what someone else corrected.
        form.typed = _as_it_stands(fields, shown) | {"reason": form.typed["reason"]}
        form.errors = {"": "Nothing was saved, because this record changed while you had it open. Here it is afresh."}
    back = url(f"{visit.base}/participant", id=shown.participant_id)
    return visit.render("correct_baseline.html", form=form, participant=shown, back=back)
