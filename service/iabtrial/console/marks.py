"""A participant as a manager sees them: their status and marks, with no arm, treatment or outcome."""

from fastapi import Response

from iabtrial.console.controls import RADIO
from iabtrial.console.forms import REASON, Field
from iabtrial.console.pages import FORM, TRIAL, PageRequest, page, redirect
from iabtrial.domain.participants.transitions import allows
from iabtrial.domain.roles import Permission
from iabtrial.messages.participants import ParticipantAction
from iabtrial.trials import recording
from iabtrial.trials.listing import get_worklist_row, participant_history
from iabtrial.values import parse


@page(f"{TRIAL}/marks", Permission.MANAGE, FORM)
def marks(request: PageRequest) -> Response:
    shown = get_worklist_row(*request.in_trial, request.query("id"))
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
        history = participant_history(*request.in_trial, shown.participant_id)
    return request.render("marks.html", participant=shown, form=form, history=history)
