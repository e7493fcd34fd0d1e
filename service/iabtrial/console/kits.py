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


def _unblind_first(visit: PageRequest) -> Response | None:
    """Send a blinded admin to the page that unblinds them, as for results, since kits show arms."""
    _require_blinded(visit)
    if visit.actor.blinded:
        return redirect(f"{visit.base}/unblind", next=visit.request.url.path)
    return None


def _site_field(visit: PageRequest, label: str, *, own: bool = True, required: bool = True, hint: str = "") -> Field:
    sites = (own and visit.actor.sites) or visit.trial.sites
    if not sites:
        return Field("site", label, "As coordinators enter it. Leave it empty if they enter none.")
    return Field("site", label, hint, SELECT, {site: site for site in sites}, required=required)


@page(f"{TRIAL}/kits", Permission.STOCK)
def show_stock(visit: PageRequest) -> Response:
    if onward := _unblind_first(visit):
        return onward
    return visit.render("stock.html", report=stock.stock_report(visit.database, visit.actor, visit.trial.id))


@page(f"{TRIAL}/kits/list", Permission.STOCK)
def list_kits(visit: PageRequest) -> Response:
    if onward := _unblind_first(visit):
        return onward
    asked = {name: visit.query(name) for name in ("search", "site", "status")}
    query = {name: value for name, value in (asked | {"after": visit.query("after")}).items() if value}
    found = stock.list_kits(visit.database, visit.actor, visit.trial.id, parse(KitQuery, query))
    return visit.render("kits.html", None, found=found, **asked)


@page(f"{TRIAL}/kits/export", Permission.STOCK)
def export_kits(visit: PageRequest) -> Response:
    if onward := _unblind_first(visit):
        return onward
    write = partial(write_kit_list, visit.database, visit.actor, visit.trial.id)
    return download(write, f"{visit.trial.id}-kits.csv", "text/csv")


@page(f"{TRIAL}/kits/upload", Permission.SUPPLY, FORM, max_body=MAX_BYTES)
def upload_kits(visit: PageRequest) -> Response:
    if onward := _unblind_first(visit):
        return onward
    form, loaded, refusal = visit.form(_UPLOAD), None, {}
    if visit.posted:
        with form.attempt():
            if visit.upload is None:
                raise InvalidInput("Choose a file.", field="file")
            options = parse(KitFileOptions, form.read())
            try:
                loaded = load_kit_file(visit.database, visit.actor, visit.trial.id, visit.upload[1], options)
            except InvalidInput as error:
                if "problems" not in error.details:
                    raise
                refusal = error.details
                raise InvalidInput("No kit was loaded. Put the rows below right, and upload it again.") from None
    return visit.render("kit_upload.html", form=form, loaded=loaded, refusal=refusal)


class KitStep(NamedTuple):
    title: str
    explanation: str
    fields: Callable[[PageRequest], list[Field]]
    message: type[Input]
    use_case: Callable[..., Any]
    final: bool = False


def _order_fields(visit: PageRequest) -> list[Field]:
    return [
        _site_field(visit, "Site", required=False, hint="Choose none to order for every site."),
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
        lambda visit: [_site_field(visit, "Site"), REASON],
        KitDelivery,
        kits.receive_kits,
    ),
    "move": KitStep(
        "Move kits",
        "They can be dispensed at the new site at once. Move some of every arm, so that a parcel gives none away.",
        lambda visit: [_CODES, _site_field(visit, "New site", own=False), REASON],
        KitMove,
        kits.move_kits,
    ),
    "mark": KitStep(
        "Mark kits",
        "For kits that nobody was given. To replace a participant's kit, use Dispense.",
        lambda visit: [_CODES, Field("status", "They are", "", RADIO, _MARKS, required=True), REASON],
        KitMark,
        kits.mark_kits,
    ),
}


def _serve(name: str, step: KitStep) -> None:
    @page(f"{TRIAL}/kits/{name}", Permission.SUPPLY, FORM)
    def change_kits(visit: PageRequest) -> Response:
        if onward := _unblind_first(visit):
            return onward
        form = visit.form(step.fields(visit))
        if visit.posted:
            with form.attempt():
                values = form.read()
                if step.message is KitOrder and "site" in values:
                    values["sites"] = [values.pop("site")]
                result = step.use_case(visit.database, visit.actor, visit.trial.id, parse(step.message, values))
                if step.message is KitOrder:
                    return redirect(f"{visit.base}/kits", done="ordered")
                return redirect(f"{visit.base}/kits", done="saved" if result.changed else "unchanged")
        return visit.render("step.html", form=form, step=step, pending=None, back=f"{visit.base}/kits")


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


def _require_blinded(visit: PageRequest) -> None:
    if visit.trial.blinding is None:
        raise Conflict("This trial is open-label, so it has no kits and no code to break.")


@page(f"{TRIAL}/dispense", Permission.DISPENSE, FORM)
def dispense_kit(visit: PageRequest) -> Response:
    _require_blinded(visit)
    form = visit.form(_DISPENSING, {"participant_id": visit.query("id"), "last_kit": visit.query("kit")})
    dispensed = None
    if visit.posted:
        with form.attempt():
            dispensed = dispense(visit.database, visit.actor, visit.trial.id, parse(Dispensing, form.read()))
    return visit.render("dispense.html", form=form, dispensed=dispensed)


@page(f"{TRIAL}/code-break", Permission.ENTER, FORM)
def code_break(visit: PageRequest) -> Response:
    """Break the code. The arm is only ever the reply to a POST, so no address, history or bookmark shows it again."""
    visit.actor.require_code_break()
    _require_blinded(visit)
    if again := ask_again(visit):
        return again
    form = visit.form([_PARTICIPANT, _EMERGENCY], {"participant_id": visit.query("id")})
    broken = None
    if visit.posted:
        with form.attempt():
            broken = break_code(visit.database, visit.actor, visit.trial.id, parse(CodeBreak, form.read()))
    return visit.render("code_break.html", form=form, broken=broken)
