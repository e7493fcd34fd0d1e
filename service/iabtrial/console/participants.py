"""The worklist, one participant's record, and changes to it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from fastapi import Response

from iabtrial.console import words
from iabtrial.console.controls import DATE, NUMBER, RADIO, YES_NO, Control
from iabtrial.console.forms import REASON, REVISION, Field, Form, written
from iabtrial.console.pages import FORM, TRIAL, PageRequest, page, redirect, url
from iabtrial.domain.participants.transitions import allows
from iabtrial.domain.roles import Actor, Permission
from iabtrial.errors import Conflict, InvalidInput
from iabtrial.messages.participants import OutcomeReport, ParticipantAction, ParticipantView, Retraction
from iabtrial.outcomes.base import EntryControl, EntryField
from iabtrial.stats.data import OFF_PROTOCOL
from iabtrial.store.database import Database
from iabtrial.text import fold
from iabtrial.trials import listing, recording
from iabtrial.trials.listing import ParticipantQuery
from iabtrial.values import Input, parse

Saver = Callable[[dict[str, Any]], ParticipantView]

PAGE_SIZE = 50
_CONTROLS: dict[EntryControl, Control] = {
    "number": NUMBER,
    "unsigned_number": NUMBER,
    "choice": NUMBER._replace(control="radio"),
    "yes_no": YES_NO,
    "date": DATE,
}
_NONE = "none"
_KIT_TAKEN = Control(
    "text",
    lambda text: OFF_PROTOCOL if fold(text) == _NONE else text,
    lambda kit: _NONE if kit == OFF_PROTOCOL else kit,
)


@page(f"{TRIAL}/participants", Permission.VIEW)
def worklist(request: PageRequest) -> Response:
    search, site = request.query("search"), request.query("site")
    lists = words.worklists(timed=request.trial.outcome_due is not None)
    show = "all" if search else request.query("show") or "pending"
    asked = {"search": search, "site": site, "after": request.query("after")}
    if show in words.TIMING:
        asked["timing"] = show
    elif show != "all":
        asked["status"] = show
    query = {name: value for name, value in asked.items() if value}
    newest_first = show not in ("pending", *words.TIMING) and not search
    page_query = parse(ParticipantQuery, query | {"limit": PAGE_SIZE, "newest_first": newest_first})
    found = listing.worklist(*request.in_trial, page_query)
    return request.render(
        "worklist.html", found=found, search=search, site=site, show=show, lists=lists, later="after" in query
    )


def _value_fields(request: PageRequest) -> list[Field]:
    treatments = {name: words.treatment(name) for name in (*request.trial.arms, OFF_PROTOCOL)}
    taken = Field(
        "treatment", "Treatment received", "What they really took, even if not as assigned.", RADIO, treatments
    )
    if request.trial.blinding:
        hint = f"The code on the kit that they really took, even if it was not theirs. If they took none, type {_NONE}."
        taken = Field("treatment", "Kit taken", hint, _KIT_TAKEN)
    outcome = request.trial.outcome_kind.entry_fields(request.trial.outcome["name"])
    return [taken, *map(_form_field, outcome)]


def _form_field(entry: EntryField) -> Field:
    # A phone's decimal keypad has no minus sign.
    keypad = {"inputmode": "decimal"} if entry.control == "unsigned_number" else {}
    return Field(entry.name, entry.label, entry.help, _CONTROLS[entry.control], entry.choices, attributes=keypad)


def _with_one_time(values: dict[str, Any], shown: ParticipantView) -> dict[str, Any]:
    """Check a time or date, and its event. A correction starts with the recorded time, which a date replaces."""
    if "date" in values and "time" in values:
        if values["time"] != shown.time:
            raise InvalidInput("Enter a date or a time, not both.", field="time")
        values = {name: value for name, value in values.items() if name != "time"}
    has_time = "date" in values or "time" in values
    if has_time and "event" not in values:
        raise InvalidInput("Say whether the event has happened.", field="event")
    if "event" in values and not has_time:
        raise InvalidInput("Enter the date, or the time below.", field="date")
    return values


def _save(request: PageRequest, form: Form, shown: ParticipantView, change: Saver) -> Response | None:
    """Save a posted form, and return where to go next. None means that it was not posted, or was refused."""
    if not request.posted:
        return None
    request.actor.require(Permission.ENROL)
    with form.attempt():
        try:
            saved = change(form.read() | {"participant_id": shown.participant_id})
        except Conflict as error:
            if "revision" not in error.details:
                raise
            if error.field == "reason" and form.typed["revision"] == str(shown.revision):
                raise Conflict(
                    "Nothing was saved, because this changes what is recorded. Use “Correct the record”, below."
                ) from None
            form.typed["revision"] = str(shown.revision)  # That of the values which the page now shows.
            raise Conflict(
                "Nothing was saved, because this record changed while you had it open. Check it as it now stands."
            ) from None
        done = "unchanged" if saved == shown else "saved"
        return redirect(f"{request.base}/participant", id=shown.participant_id, done=done)
    return None


def _record(request: PageRequest, shown: ParticipantView, values: dict[str, Any]) -> ParticipantView:
    values = _with_one_time(values, shown)
    if not values.keys() & {"treatment", "outcome", "event"}:
        raise InvalidInput("Nothing was entered, so nothing was saved.")
    return recording.record(
        request.database, request.actor, parse(OutcomeReport, values | {"trial_id": request.trial.id})
    )


@page(f"{TRIAL}/participant", Permission.VIEW, FORM)
def participant(request: PageRequest) -> Response:
    shown, fields = request.participant(), _value_fields(request)
    revision = replace(REVISION, required=False)
    form = request.form([*fields, revision], {"revision": str(shown.revision)})
    if onward := _save(request, form, shown, lambda values: _record(request, shown, values)):
        return onward
    may_change = request.actor.may(Permission.ENROL) and request.trial.status != "locked"
    due = {"pending": ("treatment", "outcome"), "missing": ("treatment",)}.get(shown.status, ()) if may_change else ()
    asked = [name for name in shown.due if name in due]
    treatment_field, *outcome_fields = fields
    form.fields = [treatment_field] if "treatment" in asked else []
    if "outcome" in asked:
        form.fields = [*form.fields, *outcome_fields]
    if form.fields:
        form.fields = [*form.fields, revision]
    offered = {
        name: change.title
        for name, change in CHANGES.items()
        if may_change and request.actor.may(change.permission) and change.applies(shown)
    }
    if may_change and shown.status != "in_error":
        offered = {"correct-baseline": "Correct the ID or baseline"} | offered
    row = listing.get_worklist_row(*request.in_trial, shown.participant_id)
    history = listing.participant_history(*request.in_trial, shown.participant_id)
    return request.render("participant.html", participant=shown, form=form, row=row, history=history, offered=offered)


class ParticipantStep(NamedTuple):
    title: str
    explanation: str
    applies: Callable[[ParticipantView], bool]
    use_case: Callable[[Database, Actor, str, Any], ParticipantView] | None = None
    permission: Permission = Permission.ENROL
    message: type[Input] = ParticipantAction


def _has_values(participant: ParticipantView) -> bool:
    return participant.status != "in_error" and bool(_held(participant))


def _held(participant: ParticipantView) -> list[str]:
    """The values that are recorded."""
    outcome = participant.outcome if participant.time is None else participant.time
    values = {"treatment": participant.treatment, "outcome": outcome}
    return [name for name, value in values.items() if value is not None]


CHANGES = {
    "correct": ParticipantStep(
        "Correct the record",
        "The earlier values stay in the audit trail. The assigned arm never changes.",
        lambda each: _has_values(each) or each.status in ("missing", "withdrawn"),
    ),
    "retract": ParticipantStep(
        "Remove a value",
        "For a value that should not have been entered, such as another person's result. It becomes due again.",
        _has_values,
        recording.retract,
        message=Retraction,
    ),
    "mark-missing": ParticipantStep(
        "Mark the outcome as missing",
        "For an outcome that will never be known, such as after loss to follow-up. Any recorded outcome is removed, "
        "except that event-free time so far still counts.",
        lambda each: allows("marked_missing", each.status) and each.status != "withdrawn" and not each.followed_up,
        recording.mark_missing,
    ),
    "withdraw": ParticipantStep(
        "Withdraw the participant",
        "This ends their follow-up, and what is already recorded still counts. Someone who only stops or changes "
        "treatment stays in the trial: record what they received instead.",
        lambda each: allows("withdrawn", each.status),
        recording.withdraw,
    ),
    "mark-in-error": ParticipantStep(
        "Mark as assigned in error",
        "For an assignment that should never have been made. It leaves every result but stays in the audit trail, "
        "and this ID can never be assigned again.",
        lambda each: allows("marked_in_error", each.status),
        recording.mark_in_error,
        Permission.ADMINISTER,
    ),
    "reinstate": ParticipantStep(
        "Reinstate the participant",
        "This undoes their last withdrawal or mark of error. They keep the arm that they had.",
        lambda each: allows("reinstated", each.status),
        recording.reinstate,
        Permission.ADMINISTER,
    ),
}


def _serve(name: str, change: ParticipantStep) -> None:
    @page(f"{TRIAL}/participant/{name}", change.permission, FORM)
    def change_participant(request: PageRequest) -> Response:
        shown = request.participant()
        fields = [] if change.use_case else _value_fields(request)
        if change.message is Retraction:
            held = {key: key.capitalize() for key in _held(shown)}
            fields.append(Field("field", "Value to remove", "", RADIO, held, required=True))
        fields += [REASON, REVISION]
        form = request.form(fields, written(fields, dict(shown)))

        def apply(values: dict[str, Any]) -> ParticipantView:
            if change.use_case:
                return change.use_case(*request.in_trial, parse(change.message, values))
            if shown.outcome is not None and "outcome" not in values:
                raise InvalidInput("Enter the right outcome. To have none, use “Remove a value”.", field="outcome")
            return _record(request, shown, values)

        if onward := _save(request, form, shown, apply):
            return onward
        back = url(f"{request.base}/participant", id=shown.participant_id)
        return request.render("change_participant.html", form=form, change=change, participant=shown, back=back)


for _name, _change in CHANGES.items():
    _serve(_name, _change)


@page(f"{TRIAL}/marks", Permission.MANAGE, FORM)
def marks(request: PageRequest) -> Response:
    """A participant as a manager sees them: their status and marks, with no arm, treatment or outcome."""
    shown = listing.get_worklist_row(*request.in_trial, request.query("id"))
    choices = {}
    if allows("marked_in_error", shown.status):
        choices["mark"] = "Mark as assigned in error: it leaves every result, and the ID is never assigned again"
    if allows("reinstated", shown.status):
        choices["reinstate"] = "Reinstate: undo their last withdrawal or mark of error"
    form = request.form([Field("change", "Change", "", RADIO, choices, required=True), REASON])
    if request.posted:
        with form.attempt():
            values = form.read()
            use_case = recording.mark_in_error if values["change"] == "mark" else recording.reinstate
            action = parse(ParticipantAction, {"participant_id": shown.participant_id, "reason": values["reason"]})
            use_case(*request.in_trial, action)
            return redirect(f"{request.base}/marks", id=shown.participant_id, done="saved")
    history = []
    if request.actor.role == "manager":  # An admin's history has values, and is on the participant's own page.
        history = listing.participant_history(*request.in_trial, shown.participant_id)
    return request.render("marks.html", participant=shown, form=form, history=history)
