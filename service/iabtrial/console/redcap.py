"""The pages of a trial's REDCap connection: its state and conflicts, and making, changing or ending it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from fastapi import Response

from iabtrial.console.controls import PASSWORD, RADIO
from iabtrial.console.forms import REASON, Field, Form
from iabtrial.console.pages import FORM, TRIAL, PageRequest, page, redirect
from iabtrial.console.redcap_form import FIELDS, MEANINGS, MORE, MappingForm, roles
from iabtrial.domain.roles import Permission
from iabtrial.errors import Conflict, InvalidInput, NotFound
from iabtrial.messages.base import Reasoned
from iabtrial.messages.redcap import RedcapPreview, Settlement
from iabtrial.redcap import connection, status
from iabtrial.redcap.access import Outline, outline, seal, unseal
from iabtrial.redcap.config import RedcapAccess, RedcapConnection
from iabtrial.redcap.queue import not_connected
from iabtrial.values import parse

_SIDES = {"here": "Keep the value here", "redcap": "Take REDCap's value, as a correction"}


@page(f"{TRIAL}/redcap", Permission.ADMINISTER, FORM)
def redcap_status(request: PageRequest) -> Response:
    if request.posted:
        status.sync_now(*request.in_trial)
        return redirect(f"{request.base}/redcap", done="retry")
    return request.render("redcap.html", status=status.get_status(*request.in_trial))


@page(f"{TRIAL}/redcap/problems", Permission.ADMINISTER)
def redcap_problems(request: PageRequest) -> Response:
    found = status.list_problems(*request.in_trial, request.paging())
    return request.render("redcap_problems.html", found=found, after=request.query("after"))


@page(f"{TRIAL}/redcap/settle", Permission.ADMINISTER, FORM)
def settle_conflict(request: PageRequest) -> Response:
    found = status.list_problems(*request.in_trial, request.paging())
    wanted, back = {name: request.query(name) for name in ("record", "conflict")}, f"{request.base}/redcap/problems"
    problem = next((each for each in found.items if each.model_dump(include=set(wanted)) == wanted), None)
    if problem is None:
        raise NotFound("That conflict is settled, or a value has changed since. Look at the list again.")
    sides: dict[str, str] = {side: _SIDES[side] for side in problem.keep}
    form = request.form([Field("keep", "Which is right?", "", RADIO, sides, required=True), REASON])
    if request.posted:
        with form.attempt():
            status.settle(*request.in_trial, parse(Settlement, form.read() | wanted))
            return redirect(back, done="saved")
    return request.render("redcap_settle.html", form=form, problem=problem, back=back)


@page(f"{TRIAL}/redcap/connect", Permission.ADMINISTER, FORM)
def connect_redcap(request: PageRequest) -> Response:
    """Three steps: the address, the fields, and a review. Nothing is saved before the last is confirmed."""
    current = status.get_status(*request.in_trial)
    stored = current.settings if current else {}
    step = request.data.get("step", "") if request.posted else ""
    form = request.form(_address_fields(connected=bool(current)), {"url": stored.get("url", "")})
    if request.posted:
        with form.attempt():
            access = _carried_access(request) if step else parse(RedcapAccess, form.read())
            project = outline(*request.in_trial, access, request.settings)
            return _Steps(request, access, project, stored).take(step)
    return request.render("redcap_address.html", form=form, connected=bool(current))


def _address_fields(*, connected: bool) -> list[Field]:
    about = "For a user who may import records, export the full data set and list data access groups."
    if connected:
        about = "Leave it blank to keep the stored one."
    return [
        Field("url", "API address", "On the project's API page. It usually ends in /api/.", required=True),
        Field("token", "API token", f"{about} It is never shown again.", PASSWORD, required=not connected),
    ]


def _seal_owner(request: PageRequest) -> str:
    """What the token is bound to while it travels, encrypted, between the steps: this trial and this session."""
    return f"{request.trial.id} {request.csrf}"


def _carried_access(request: PageRequest) -> RedcapAccess:
    access = parse(RedcapAccess, {"url": request.data.get("url", "")})
    sealed = request.data.get("sealed")
    if not sealed:
        return access
    try:
        token = unseal(request.settings.secret_key, sealed, _seal_owner(request), access.url)
    except Conflict:
        raise InvalidInput("The form is out of date. Enter the token again.", field="token") from None
    return access.model_copy(update={"token": token})


class _Row(NamedTuple):
    label: str
    place: Mapping[str, Any]
    meanings: list[str]


class _Steps:
    """The steps after the address."""

    def __init__(self, request: PageRequest, access: RedcapAccess, project: Outline, stored: Mapping[str, Any]) -> None:
        self._request, self._access, self._outline, self._stored = request, access, project, stored
        self._carried = {"url": access.url}
        if access.token:
            self._carried["sealed"] = seal(request.settings.secret_key, access.token, _seal_owner(request), access.url)

    def take(self, step: str) -> Response:
        request = self._request
        mapping = MappingForm(self._outline, self._stored, request.data if step else None)
        if step and "back" not in request.data:
            with mapping.form.attempt():
                entered = mapping.settings()
                if mapping.is_complete:
                    asked = parse(RedcapConnection, entered | {"url": self._access.url, "token": self._access.token})
                    return self._review(mapping.form, asked, confirmed=step == "review")
        return request.render(
            "redcap_fields.html",
            form=mapping.form,
            carried=self._carried | {"step": "fields"},
            project=self._outline.project.info.get("project_title", ""),
            sections=(FIELDS, MEANINGS, MORE),
            has_grown=bool(step) and not mapping.is_complete,
        )

    def _review(self, mapping: Form, asked: RedcapConnection, *, confirmed: bool) -> Response:
        request = self._request
        form = Form([REASON] if self._stored else [], request.data)
        if confirmed:
            with form.attempt():
                reason = parse(Reasoned, form.read()).reason if self._stored else None
                return self._connect(asked.model_copy(update={"reason": reason}))
        preview = connection.check(*request.in_trial, asked, request.settings)
        carried = mapping.typed | self._carried | {"step": "review"}
        values = {"preview": preview, "rows": self._rows(preview), "connected": bool(self._stored)}
        return request.render("redcap_review.html", None, form=form, carried=carried, **values)

    def _connect(self, asked: RedcapConnection) -> Response:
        request = self._request
        made = connection.connect(*request.in_trial, asked, request.settings, request.address)
        request.http.app.state.redcap.wake()
        if made.trigger_url is None:
            return redirect(f"{request.base}/redcap", done="saved")
        return request.render("redcap_trigger.html", secret=made.trigger_url)

    def _rows(self, preview: RedcapPreview) -> list[_Row]:
        rows = []
        for role in roles(self._outline.design):
            place = role.place_in(preview.settings)
            if not place:
                continue
            codes = place["codes"]
            if role.name == "eligibility":
                codes = dict.fromkeys(codes, "eligible")
            codes = codes | dict.fromkeys(place.get("missing_codes", ()), "no value")
            labels = self._outline.project.choices(place["field"])
            meanings = [f"“{labels.get(code) or code}” means {meaning}" for code, meaning in codes.items()]
            rows.append(_Row(role.label, place, meanings))
        return rows


@page(f"{TRIAL}/redcap/trigger", Permission.ADMINISTER, ("POST",))
def replace_redcap_trigger_url(request: PageRequest) -> Response:
    made = connection.replace_trigger(*request.in_trial, request.address)
    return request.render("redcap_trigger.html", secret=made.trigger_url)


@page(f"{TRIAL}/redcap/disconnect", Permission.ADMINISTER, FORM)
def end_redcap_connection(request: PageRequest) -> Response:
    current = status.get_status(*request.in_trial)
    if current is None:
        raise not_connected(request.trial.id)
    form = request.form([REASON])
    if request.posted:
        with form.attempt():
            connection.disconnect(*request.in_trial, parse(Reasoned, form.read()).reason)
            return redirect(f"{request.base}/redcap", done="saved")
    return request.render("redcap_disconnect.html", form=form, status=current)
