"""Routes of double-blind trials: kits, and the emergency code-break."""

from functools import partial
from typing import Annotated

from fastapi import Query, Request
from fastapi.responses import StreamingResponse
from starlette.concurrency import run_in_threadpool

from iabtrial.api.routing import (
    Dispenser,
    Member,
    Stocktaker,
    Store,
    Supplier,
    api_router,
    file_body,
    file_schema,
    large_body,
)
from iabtrial.files.exporting.lists import write_kit_list
from iabtrial.files.importing.kit_list import KitFileOptions, load_kit_file
from iabtrial.messages.base import Page
from iabtrial.messages.kits import (
    BrokenCode,
    ChangedKits,
    CodeBreak,
    Dispensed,
    Dispensing,
    GeneratedKits,
    KitDelivery,
    KitList,
    KitMark,
    KitMove,
    KitOrder,
    KitView,
    LoadedKits,
    StockReport,
)
from iabtrial.reports.download import download
from iabtrial.trials import blinded, kits, stock
from iabtrial.trials.stock import KitQuery

router = api_router("Blinding")

_FILE = file_schema(
    "The file itself: CSV, TSV, Excel or JSON, with the columns code, arm, site and expires.",
    "code,arm,site\nK-4821,low,North\n",
)


@router.post("/trials/{trial_id}/kits", status_code=201)
@large_body
def load_kits(database: Store, actor: Supplier, trial_id: str, body: KitList) -> LoadedKits:
    """Load a list of kits, all or nothing. Bad rows give 422, with each one's number and cause in `problems`."""
    return kits.load_kits(database, actor, trial_id, body.kits)


@router.post("/trials/{trial_id}/kits/import", status_code=201, openapi_extra=_FILE)
async def import_kits(
    request: Request, database: Store, actor: Supplier, trial_id: str, options: Annotated[KitFileOptions, Query()]
) -> LoadedKits:
    """Load a list of kits from a file, all or nothing. Bad rows give 422, as for a list in JSON."""
    return await run_in_threadpool(load_kit_file, database, actor, trial_id, await file_body(request), options)


@router.post("/trials/{trial_id}/kits/generate", status_code=201)
def generate_kits(database: Store, actor: Supplier, trial_id: str, order: KitOrder) -> GeneratedKits:
    """Order kits with random codes, and get the list for the packer."""
    return kits.generate_kits(database, actor, trial_id, order)


@router.get("/trials/{trial_id}/kits")
def list_kits(database: Store, actor: Stocktaker, trial_id: str, query: Annotated[KitQuery, Query()]) -> Page[KitView]:
    return stock.list_kits(database, actor, trial_id, query)


@router.get(
    "/trials/{trial_id}/kits/export", response_class=StreamingResponse, responses={200: {"content": {"text/csv": {}}}}
)
def export_kits(database: Store, actor: Stocktaker, trial_id: str) -> StreamingResponse:
    return download(partial(write_kit_list, database, actor, trial_id), f"{trial_id}-kits.csv", "text/csv")


@router.get("/trials/{trial_id}/stock")
def get_stock(database: Store, actor: Stocktaker, trial_id: str) -> StockReport:
    """Usable kits by site and arm, with a warning for each that is low."""
    return stock.stock_report(database, actor, trial_id)


@router.post("/trials/{trial_id}/kits/receive")
def receive_kits(database: Store, actor: Supplier, trial_id: str, delivery: KitDelivery) -> ChangedKits:
    """Put in stock every kit that is on order for a site. For a part of them, mark those `in_stock`."""
    return kits.receive_kits(database, actor, trial_id, delivery)


@router.post("/trials/{trial_id}/kits/move")
def move_kits(database: Store, actor: Supplier, trial_id: str, move: KitMove) -> ChangedKits:
    return kits.move_kits(database, actor, trial_id, move)


@router.post("/trials/{trial_id}/kits/mark")
def mark_kits(database: Store, actor: Supplier, trial_id: str, mark: KitMark) -> ChangedKits:
    """Mark kits that nobody holds as damaged or lost, or put them back in stock."""
    return kits.mark_kits(database, actor, trial_id, mark)


@router.post("/trials/{trial_id}/dispense")
def dispense_kit(database: Store, actor: Dispenser, trial_id: str, request: Dispensing) -> Dispensed:
    """Dispense a replacement or a further kit, of the participant's arm. Safe to repeat."""
    return blinded.dispense(database, actor, trial_id, request)


@router.post("/trials/{trial_id}/code-break")
def break_code(database: Store, actor: Member, trial_id: str, request: CodeBreak) -> BrokenCode:
    """Show one participant's arm, in an emergency. A coordinator's or pharmacist's token needs `code_break`."""
    return blinded.break_code(database, actor, trial_id, request)
