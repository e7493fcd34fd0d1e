"""The state of a trial's REDCap connection, what is stuck, and settling conflicts."""

from fastapi import Response

from iabtrial.console.controls import RADIO
from iabtrial.console.forms import REASON, Field
from iabtrial.console.pages import FORM, TRIAL, PageRequest, page, redirect
from iabtrial.domain.roles import Permission
from iabtrial.errors import NotFound
from iabtrial.messages.redcap import Settlement
from iabtrial.redcap import status
from iabtrial.values import parse

_SIDES = {"here": "Keep the value here", "redcap": "Take REDCap's value, as a correction"}


@page(f"{TRIAL}/redcap", Permission.ADMINISTER, FORM)
def redcap_status(visit: PageRequest) -> Response:
    if visit.posted:
        status.sync_now(visit.database, visit.actor, visit.trial.id)
        return redirect(f"{visit.base}/redcap", done="retry")
    return visit.render("redcap.html", status=status.get_status(visit.database, visit.actor, visit.trial.id))


@page(f"{TRIAL}/redcap/problems", Permission.ADMINISTER)
def redcap_problems(visit: PageRequest) -> Response:
    found = status.list_problems(visit.database, visit.actor, visit.trial.id, visit.paging())
    return visit.render("redcap_problems.html", found=found, after=visit.query("after"))


@page(f"{TRIAL}/redcap/settle", Permission.ADMINISTER, FORM)
def settle_conflict(visit: PageRequest) -> Response:
    found = status.list_problems(visit.database, visit.actor, visit.trial.id, visit.paging())
    wanted, back = {name: visit.query(name) for name in ("record", "conflict")}, f"{visit.base}/redcap/problems"
    problem = next((each for each in found.items if each.model_dump(include=set(wanted)) == wanted), None)
    if problem is None:
        raise NotFound("That conflict is settled, or a value has changed since. Look at the list again.")
    sides: dict[str, str] = {side: _SIDES[side] for side in problem.keep}
    form = visit.form([Field("keep", "Which is right?", "", RADIO, sides, required=True), REASON])
    if visit.posted:
        with form.attempt():
            status.settle(visit.database, visit.actor, visit.trial.id, parse(Settlement, form.read() | wanted))
            return redirect(back, done="saved")
    return visit.render("redcap_settle.html", form=form, problem=problem, back=back)
