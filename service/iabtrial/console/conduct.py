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
from iabtrial.messages.base import Reasoned
from iabtrial.messages.trials import ArmClosure, Locking, TrialView
from iabtrial.trials import conduct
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


def own_trials(visit: PageRequest) -> Iterator[TrialView]:
    session, after = visit.session, None
    if not session.admin:
        yield from (get_trial(visit.database, session.actor(trial_id), trial_id) for trial_id in session.roles)
        return
    while True:
        found = list_trials(visit.database, session.actor(), Paging(limit=MAX_PAGE, after=after))
        yield from found.items
        if not (after := found.next):
            return


@page("/", "signed in")
def home(visit: PageRequest) -> Response:
    if len(visit.session.roles) == 1 and not visit.session.admin:
        return redirect(TRIAL.format(trial_id=next(iter(visit.session.roles))))
    return visit.render("trials.html", trials=sorted(own_trials(visit), key=lambda each: each.created_at, reverse=True))


@page(TRIAL, Permission.ENTER)
def open_trial(visit: PageRequest) -> Response:
    finished = visit.actor.role == "coordinator" and visit.trial.status in ("closed", "locked")
    return redirect(f"{visit.base}/{'participants' if finished else _FIRST_PAGE[visit.actor.role]}")


@page("/console/new-trial", Permission.ADMINISTER, FORM)
def new_trial(visit: PageRequest) -> Response:
    defaults = design_form.defaults()
    form = visit.form(FIELDS, defaults)
    if visit.posted:
        design_form.restore_hidden(form, defaults)
        with form.attempt():
            trial = conduct.create_trial(
                visit.database, visit.actor, parse(Design, design_form.design(form)), draft=True
            )
            return redirect(f"{TRIAL.format(trial_id=trial.id)}/manage", done="created")
    return visit.render("design.html", form=form, answered=design_form.answered(form, None))


@page(f"{TRIAL}/manage", Permission.MANAGE)
def manage(visit: PageRequest) -> Response:
    trial = visit.trial
    amendments = list_amendments(visit.database, visit.actor, trial.id)
    return visit.render(
        "manage.html",
        design=list(design_form.summary(trial)),
        amendments=sorted(amendments, key=lambda each: -each["number"]),
        steps={
            name: step
            for name, step in STEPS.items()
            if trial.status in step.after and (step.status or trial.status != "draft")
        },
    )


@page(f"{TRIAL}/amend", Permission.MANAGE, FORM)
def amend(visit: PageRequest) -> Response:
    trial, current = visit.trial, design_form.typed_for(dict(visit.trial))
    current["seen"] = hashlib.sha256(repr(current).encode()).hexdigest()
    fields = [*design_form.changeable(trial, visit.actor), Field("seen", "", kind=HIDDEN)]
    if trial.enrolled:
        fields.append(REASON)
    form = visit.form(fields, current)
    if visit.posted:
        design_form.restore_hidden(form, current)
        with form.attempt():
            changes = design_form.changes(form, trial)
            if form.typed["seen"] != current["seen"]:
                raise Conflict("The design changed while you had this page open. Open it again from Manage.")
            conduct.amend(visit.database, visit.actor, trial.id, changes, _reason(form) if trial.enrolled else None)
            return redirect(f"{visit.base}/manage", done="saved" if changes else "unchanged")
    return visit.render("design.html", form=form, answered=design_form.answered(form, trial))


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
    def take_step(visit: PageRequest) -> Response:
        trial = visit.trial
        arms = {arm: arm for arm in trial.arms if arm not in (trial.closed_arms or ())}
        which = [] if step.status else [Field("arm", "Arm to close", "", RADIO, arms, required=True)]
        fields = [*which, REASON, *([_FINAL] if step.final else [])]
        pending = None
        if name == "lock":
            pending = recruitment(visit.database, visit.actor, trial.id).total.pending
            fields.append(_PENDING)
        form = visit.form(fields, {"pending": str(pending)})
        if visit.posted:
            with form.attempt():
                after = _take(visit, name, form)
                paused_again = name == "resume" and after.status == "paused"
                return redirect(f"{visit.base}/manage", done="paused-again" if paused_again else "saved")
            form.typed["pending"] = str(pending)  # That which the page now shows.
        return visit.render("step.html", form=form, step=step, pending=pending, back=f"{visit.base}/manage")


def _take(visit: PageRequest, name: str, form: Form) -> TrialView:
    where = visit.database, visit.actor, visit.trial.id
    values, reason, status = form.read(), _reason(form), STEPS[name].status
    if name == "open":
        return conduct.open_trial(*where, reason)
    if name == "lock":
        return conduct.lock(*where, parse(Locking, {"reason": reason, "pending": values.get("pending")}))
    if status:
        return conduct.set_status(*where, status, reason)
    return conduct.close_arm(*where, ArmClosure(reason=reason, arm=values["arm"]))


for _name, _step in STEPS.items():
    _serve(_name, _step)
