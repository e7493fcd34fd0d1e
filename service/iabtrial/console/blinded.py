"""What staff do for one participant of a double-blind trial: dispense another kit, or break the code."""

from fastapi import Response

from iabtrial.console.controls import PARAGRAPH, RADIO
from iabtrial.console.forms import REASON, Field
from iabtrial.console.pages import FORM, TRIAL, PageRequest, page
from iabtrial.console.signing_in import ask_again
from iabtrial.domain.roles import Permission
from iabtrial.errors import Conflict
from iabtrial.messages.kits import CodeBreak, Dispensing
from iabtrial.trials.code_breaks import break_code
from iabtrial.trials.dispensing import dispense
from iabtrial.values import parse

_PARTICIPANT = Field("participant_id", "Participant ID", required=True)
_FATES = {"used": "Used: they need a further kit", "lost": "Lost: replace it", "damaged": "Damaged: replace it"}
_DISPENSING = (
    _PARTICIPANT,
    Field("last_kit", "Their latest kit", "Its code.", required=True),
    Field("last_kit_was", "That kit was", "", RADIO, _FATES, required=True),
    REASON,
)
_EMERGENCY = Field("reason", "Why must you know?", "It is kept with your name.", PARAGRAPH, required=True)


def require_blinded(visit: PageRequest) -> None:
    if visit.trial.blinding is None:
        raise Conflict("This trial is open-label, so it has no kits and no code to break.")


@page(f"{TRIAL}/dispense", Permission.DISPENSE, FORM)
def dispense_kit(visit: PageRequest) -> Response:
    require_blinded(visit)
    form = visit.form(_DISPENSING, {"participant_id": visit.query("id"), "last_kit": visit.query("kit")})
    dispensed = None
    if visit.posted:
        with form.attempt():
            dispensed = dispense(visit.database, visit.actor, visit.trial.id, parse(Dispensing, form.read()))
    return visit.render("dispense.html", form=form, dispensed=dispensed)


@page(f"{TRIAL}/code-break", Permission.ENTER, FORM)
def code_break(visit: PageRequest) -> Response:
    """The arm is only ever the reply to a POST, so no address, history or bookmark shows it again."""
    visit.actor.require_code_break()
    require_blinded(visit)
    if again := ask_again(visit):
        return again
    form = visit.form([_PARTICIPANT, _EMERGENCY], {"participant_id": visit.query("id")})
    broken = None
    if visit.posted:
        with form.attempt():
            broken = break_code(visit.database, visit.actor, visit.trial.id, parse(CodeBreak, form.read()))
    return visit.render("code_break.html", form=form, broken=broken)
