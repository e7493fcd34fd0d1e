"""The list of trials, and an admin's pages for creating and running one."""

import hashlib
from collections.abc import Iterator
from typing import NamedTuple

from fastapi import Response

from iabtrial.console import design_form
from iabtrial.console.controls import CHECKBOX, HIDDEN, RADIO, WHOLE
from iabtrial.console.design_fields import FIELDS
from iabtrial.console.forms import REASON, Field, Form
from iabtrial.console.pages import FORM, TRIAL, PageRequest, page, redirect
from iabtrial.domain.design.spec import Design
from iabtrial.domain.roles import Permission
from iabtrial.domain.trial.state import NEXT_STATUS, TrialStatus
from iabtrial.errors import Conflict
from iabtrial.mail.harm import with_monitor_warning
from iabtrial.messages.base import Reasoned
from iabtrial.messages.trials import ArmClosure, Locking, TrialView
from iabtrial.trials import conduct, meetings
from iabtrial.trials.listing import get_trial, list_amendments, list_trials
from iabtrial.trials.paging import MAX_PAGE, Paging
from iabtrial.trials.recruitment import recruitment
from iabtrial.values import parse

_FIRST_PAGE = {
    "admin": "manage",
    "manager": "manage",
    "monitor": "results",
    "coordinator": "enrol",
    "pharmacist": "kits",
}
_FINAL = Field("final", "I understand that this cannot be undone", kind=CHECKBOX, required=True)
_PENDING = Field("pending", "Pending", kind=WHOLE._replace(control="hidden"))


def own_trials(request: PageRequest) -> Iterator[TrialView]:
    session, after = request.session, None
    if not session.admin:
        yield from (get_trial(request.database, session.actor(trial_id), trial_id) for trial_id in session.roles)
        return
    while True:
        found = list_trials(request.database, session.actor(), Paging(limit=MAX_PAGE, after=after))
        yield from found.items
        if not (after := found.next):
            return


@page("/", "signed in")
def home(request: PageRequest) -> Response:
    if len(request.session.roles) == 1 and not request.session.admin:
        return redirect(TRIAL.format(trial_id=next(iter(request.session.roles))))
    return request.render(
        "trials.html", trials=sorted(own_trials(request), key=lambda each: each.created_at, reverse=True)
    )


@page(TRIAL, Permission.ENTER)
def open_trial(request: PageRequest) -> Response:
    finished = request.actor.role == "coordinator" and request.trial.status in ("closed", "locked")
    return redirect(f"{request.base}/{'participants' if finished else _FIRST_PAGE[request.actor.role]}")


@page("/console/new-trial", Permission.ADMINISTER, FORM)
def new_trial(request: PageRequest) -> Response:
    defaults = design_form.defaults()
    form = request.form(FIELDS, defaults)
    if request.posted:
        design_form.restore_hidden(form, defaults)
        with form.attempt():
            trial = conduct.create_trial(
                request.database, request.actor, parse(Design, design_form.design(form)), draft=True
            )
            return redirect(f"{TRIAL.format(trial_id=trial.id)}/manage", done="created")
    return request.render("design.html", form=form, answered=design_form.answered(form, None))


@page(f"{TRIAL}/manage", Permission.MANAGE)
def manage(request: PageRequest) -> Response:
    trial = request.trial
    amendments = list_amendments(request.database, request.actor, trial.id)
    return request.render(
        "manage.html",
        warned=with_monitor_warning(trial, request.database, request.settings),
        design=list(design_form.summary(trial)),
        amendments=sorted(amendments, key=lambda each: -each["number"]),
        steps={
            name: step
            for name, step in STEPS.items()
            if trial.status in step.after and (step.status or trial.status != "draft")
        },
    )


@page(f"{TRIAL}/amend", Permission.MANAGE, FORM)
def amend(request: PageRequest) -> Response:
    trial, current = request.trial, design_form.typed_for(dict(request.trial))
    current["seen"] = hashlib.sha256(repr(current).encode()).hexdigest()
    fields = [*design_form.changeable(trial, request.actor), Field("seen", "", kind=HIDDEN)]
    if trial.enrolled:
        fields.append(REASON)
    form = request.form(fields, current)
    if request.posted:
        design_form.restore_hidden(form, current)
        with form.attempt():
            changes = design_form.changes(form, trial)
            if form.typed["seen"] != current["seen"]:
                raise Conflict("The design changed while you had this page open. Open it again from Manage.")
            conduct.amend(request.database, request.actor, trial.id, changes, _reason(form) if trial.enrolled else None)
            return redirect(f"{request.base}/manage", done="saved" if changes else "unchanged")
    return request.render("design.html", form=form, answered=design_form.answered(form, trial))


def _reason(form: Form) -> str:
    return parse(Reasoned, {"reason": form.read()["reason"]}).reason


class TrialStep(NamedTuple):
    title: str
    explanation: str
    status: TrialStatus | None
    final: bool = False
    only_from: TrialStatus | None = None

    @property
    def after(self) -> list[str]:
        """The statuses in which it is offered. An arm can close while the trial can."""
        if self.only_from:
            return [self.only_from]
        return [before for before, following in NEXT_STATUS.items() if (self.status or "closed") in following]


STEPS = {
    "open": TrialStep(
        "Open the trial",
        "Coordinators can enrol at once. It never goes back to being a draft.",
        "open",
        only_from="draft",
    ),
    "pause": TrialStep(
        "Pause enrolment", "Nobody can be enrolled until you resume. Data can still be recorded.", "paused"
    ),
    "resume": TrialStep("Resume enrolment", "Coordinators can enrol again at once.", "open", only_from="paused"),
    "close-arm": TrialStep("Close an arm", "Nobody else is assigned to it. Its late outcomes still count.", None, True),
    "close": TrialStep(
        "Close the trial", "Enrolment ends for good. Late outcomes can still be recorded.", "closed", True
    ),
    "lock": TrialStep("Lock the data", "Nothing more can be recorded or corrected, by anyone.", "locked", True),
}


def _serve(name: str, step: TrialStep) -> None:
    @page(f"{TRIAL}/{name}", Permission.MANAGE, FORM)
    def take_step(request: PageRequest) -> Response:
        trial = request.trial
        arms = {arm: arm for arm in trial.arms if arm not in (trial.closed_arms or ())}
        which = [] if step.status else [Field("arm", "Arm to close", "", RADIO, arms, required=True)]
        fields = [*which, REASON, *([_FINAL] if step.final else [])]
        counts = recruitment(*request.in_trial).total if name in ("close", "lock") else None
        pending = None if counts is None else counts.pending
        if name == "lock":
            fields.append(_PENDING)
        form = request.form(fields, {"pending": str(pending)})
        if request.posted:
            with form.attempt():
                after = _take(request, name, form)
                paused_again = name == "resume" and after.status == "paused"
                return redirect(f"{request.base}/manage", done="paused-again" if paused_again else "saved")
            form.typed["pending"] = str(pending)  # That which the page now shows.
        return request.render("step.html", form=form, step=step, counts=counts, back=f"{request.base}/manage")


@page(f"{TRIAL}/interim-analysis", Permission.MANAGE, FORM)
def request_interim_analysis(request: PageRequest) -> Response:
    form = request.form([REASON])
    if request.posted:
        with form.attempt():
            meetings.analyse_for_meeting(*request.in_trial, _reason(form))
            return redirect(f"{request.base}/manage", done="meeting")
    return request.render("meeting.html", form=form, back=f"{request.base}/manage")


def _take(request: PageRequest, name: str, form: Form) -> TrialView:
    values, reason, status = form.read(), _reason(form), STEPS[name].status
    if name == "open":
        return conduct.open_trial(*request.in_trial, reason)
    if name == "lock":
        return conduct.lock(*request.in_trial, parse(Locking, {"reason": reason, "pending": values.get("pending")}))
    if status:
        return conduct.set_status(*request.in_trial, status, reason)
    return conduct.close_arm(*request.in_trial, ArmClosure(reason=reason, arm=values["arm"]))


for _name, _step in STEPS.items():
    _serve(_name, _step)
