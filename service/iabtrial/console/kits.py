"""The pages of a double-blind trial: the pharmacist's stock and kits, dispensing, and the emergency code-break."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from fastapi import Response

from iabtrial.console.controls import LINES, PARAGRAPH, RADIO, SELECT, WHOLE, Control
from iabtrial.console.forms import REASON, Field
from iabtrial.console.pages import FORM, TRIAL, PageRequest, page, redirect
from iabtrial.console.signing_in import ask_again
from iabtrial.domain.roles import Permission
from iabtrial.errors import Conflict, InvalidInput
from iabtrial.files.exporting.lists import write_kit_list
from iabtrial.files.importing.kit_list import KitFileOptions, load_kit_file
from iabtrial.files.tables.decoding import MAX_BYTES
from iabtrial.messages.kits import CodeBreak, Dispensing, KitDelivery, KitMark, KitMove, KitOrder
from iabtrial.reports.download import download
from iabtrial.trials import kits, stock
from iabtrial.trials.blinded import break_code, dispense
from iabtrial.trials.stock import KitQuery
from iabtrial.values import Input, parse

_CODES = Field("codes", "Kit codes", "One on each line.", LINES, required=True)
_MARKS = {"damaged": "Damaged", "lost": "Lost", "in_stock": "In stock: delivered, or found and fit to use"}
_UPLOAD = (
    Field("file", "Kit list", "CSV or Excel, with the columns code, arm, site and expires.", Control("file")),
    Field("sheet", "Excel sheet", "Only when several sheets have these columns."),
    Field("encoding", "Text encoding", "Only if letters look wrong, such as cp1251 or shift_jis."),
)


def _unblind_first(request: PageRequest) -> Response | None:
    """Send a blinded admin to the page that unblinds them, as for results, since kits show arms."""
    _require_blinded(request)
    if request.actor.blinded:
        return redirect(f"{request.base}/unblind", next=request.http.url.path)
    return None


def _site_field(request: PageRequest, label: str, *, own: bool = True, required: bool = True, hint: str = "") -> Field:
    sites = (own and request.actor.sites) or request.trial.sites
    if not sites:
        return Field("site", label, "As coordinators enter it. Leave it empty if they enter none.")
    return Field("site", label, hint, SELECT, {site: site for site in sites}, required=required)


@page(f"{TRIAL}/kits", Permission.STOCK)
def show_stock(request: PageRequest) -> Response:
    if onward := _unblind_first(request):
        return onward
    return request.render("stock.html", report=stock.stock_report(*request.in_trial))


@page(f"{TRIAL}/kits/list", Permission.STOCK)
def list_kits(request: PageRequest) -> Response:
    if onward := _unblind_first(request):
        return onward
    asked = {name: request.query(name) for name in ("search", "site", "status")}
    query = {name: value for name, value in (asked | {"after": request.query("after")}).items() if value}
    found = stock.list_kits(*request.in_trial, parse(KitQuery, query))
    return request.render("kits.html", None, found=found, **asked)


@page(f"{TRIAL}/kits/export", Permission.STOCK)
def export_kits(request: PageRequest) -> Response:
    if onward := _unblind_first(request):
        return onward
    write = partial(write_kit_list, *request.in_trial)
    return download(write, f"{request.trial.id}-kits.csv", "text/csv")


@page(f"{TRIAL}/kits/upload", Permission.SUPPLY, FORM, max_body=MAX_BYTES)
def upload_kits(request: PageRequest) -> Response:
    if onward := _unblind_first(request):
        return onward
    form, loaded, refusal = request.form(_UPLOAD), None, {}
    if request.posted:
        with form.attempt():
            if request.upload is None:
                raise InvalidInput("Choose a file.", field="file")
            options = parse(KitFileOptions, form.read())
            try:
                loaded = load_kit_file(*request.in_trial, request.upload[1], options)
            except InvalidInput as error:
                if "problems" not in error.details:
                    raise
                refusal = error.details
                raise InvalidInput("No kit was loaded. Put the rows below right, and upload it again.") from None
    return request.render("kit_upload.html", form=form, loaded=loaded, refusal=refusal)


class KitStep(NamedTuple):
    title: str
    explanation: str
    fields: Callable[[PageRequest], list[Field]]
    message: type[Input]
    use_case: Callable[..., Any]
    final: bool = False


def _order_fields(request: PageRequest) -> list[Field]:
    return [
        _site_field(request, "Site", required=False, hint="Choose none to order for every site."),
        Field("per_arm", "Kits of each arm", "For each site.", WHOLE, required=True),
        Field("expires", "Expiry date", "Such as 2031-06-30. Give the earliest of all the arms."),
    ]


STEPS = {
    "generate": KitStep(
        "Order kits",
        "The service gives each kit a random code. Then download the list for the packer, and record the delivery "
        "when the kits arrive.",
        _order_fields,
        KitOrder,
        kits.generate_kits,
    ),
    "receive": KitStep(
        "Record a delivery",
        "Every kit on order for this site can then be dispensed. If only some came, mark those as in stock instead.",
        lambda request: [_site_field(request, "Site"), REASON],
        KitDelivery,
        kits.receive_kits,
    ),
    "move": KitStep(
        "Move kits",
        "They can be dispensed at the new site at once. Move some of every arm, so that a parcel gives none away.",
        lambda request: [_CODES, _site_field(request, "New site", own=False), REASON],
        KitMove,
        kits.move_kits,
    ),
    "mark": KitStep(
        "Mark kits",
        "For kits that nobody was given. To replace a participant's kit, use Dispense.",
        lambda request: [_CODES, Field("status", "They are", "", RADIO, _MARKS, required=True), REASON],
        KitMark,
        kits.mark_kits,
    ),
}


def _serve(name: str, step: KitStep) -> None:
    @page(f"{TRIAL}/kits/{name}", Permission.SUPPLY, FORM)
    def change_kits(request: PageRequest) -> Response:
        if onward := _unblind_first(request):
            return onward
        form = request.form(step.fields(request))
        if request.posted:
            with form.attempt():
                values = form.read()
                if step.message is KitOrder and "site" in values:
                    values["sites"] = [values.pop("site")]
                result = step.use_case(*request.in_trial, parse(step.message, values))
                if step.message is KitOrder:
                    return redirect(f"{request.base}/kits", done="ordered")
                return redirect(f"{request.base}/kits", done="saved" if result.changed else "unchanged")
        return request.render("step.html", form=form, step=step, counts=None, back=f"{request.base}/kits")


for _name, _step in STEPS.items():
    _serve(_name, _step)


_PARTICIPANT = Field("participant_id", "Participant ID", required=True)
_FATES = {"used": "Used: they need a further kit", "lost": "Lost: replace it", "damaged": "Damaged: replace it"}
_DISPENSING = (
    _PARTICIPANT,
    Field("last_kit", "Their latest kit", "Its code.", required=True),
    Field("last_kit_was", "That kit was", "", RADIO, _FATES, required=True),
    REASON,
)
_EMERGENCY = Field("reason", "Why must you know?", "It is kept with your name.", PARAGRAPH, required=True)


def _require_blinded(request: PageRequest) -> None:
    if request.trial.blinding is None:
        raise Conflict("This trial is open-label, so it has no kits and no code to break.")


@page(f"{TRIAL}/dispense", Permission.DISPENSE, FORM)
def dispense_kit(request: PageRequest) -> Response:
    _require_blinded(request)
    form = request.form(_DISPENSING, {"participant_id": request.query("id"), "last_kit": request.query("kit")})
    dispensed = None
    if request.posted:
        with form.attempt():
            dispensed = dispense(*request.in_trial, parse(Dispensing, form.read()))
    return request.render("dispense.html", form=form, dispensed=dispensed)


@page(f"{TRIAL}/code-break", Permission.ENTER, FORM)
def code_break(request: PageRequest) -> Response:
    """Break the code. The arm is only ever the reply to a POST, so no address, history or bookmark shows it again."""
    request.actor.require_code_break()
    _require_blinded(request)
    if again := ask_again(request):
        return again
    form = request.form([_PARTICIPANT, _EMERGENCY], {"participant_id": request.query("id")})
    broken = None
    if request.posted:
        with form.attempt():
            broken = break_code(*request.in_trial, parse(CodeBreak, form.read()))
    return request.render("code_break.html", form=form, broken=broken)
