"""Routes that connect a trial to REDCap and show how that is going, and the Data Entry Trigger."""

from typing import Annotated
from urllib.parse import parse_qsl

from fastapi import APIRouter, Query, Request
from starlette.concurrency import run_in_threadpool

from iabtrial.api.problems import RESPONSES
from iabtrial.api.routing import Admin, Store, api_router, public_url
from iabtrial.messages.base import Page, Reasoned
from iabtrial.messages.redcap import RedcapPreview, RedcapProblem, RedcapStatus, Settlement
from iabtrial.redcap import connection, status
from iabtrial.redcap.config import RedcapConnection
from iabtrial.redcap.queue import not_connected
from iabtrial.trials.paging import Paging

router = api_router("REDCap")
public = APIRouter(tags=["REDCap"], responses=RESPONSES)


@router.post("/trials/{trial_id}/redcap/check")
def check_redcap(
    request: Request, database: Store, actor: Admin, trial_id: str, body: RedcapConnection
) -> RedcapPreview:
    """Check settings against the project, and count the records that connecting would assign. Nothing changes."""
    return connection.check(database, actor, trial_id, body, request.app.state.settings)


@router.put("/trials/{trial_id}/redcap")
def connect_redcap(
    request: Request, database: Store, actor: Admin, trial_id: str, body: RedcapConnection
) -> RedcapStatus:
    """Connect the trial, or replace its settings. Complete, eligible records with no arm are assigned at once.

    The first reply has `trigger_url`, which is shown this once.
    """
    reply = connection.connect(database, actor, trial_id, body, request.app.state.settings, public_url(request))
    request.app.state.redcap.wake()
    return reply


@router.get("/trials/{trial_id}/redcap")
def get_redcap_status(database: Store, actor: Admin, trial_id: str) -> RedcapStatus:
    if found := status.get_status(database, actor, trial_id):
        return found
    raise not_connected(trial_id)


@router.get("/trials/{trial_id}/redcap/problems")
def list_redcap_problems(
    database: Store, actor: Admin, trial_id: str, paging: Annotated[Paging, Query()]
) -> Page[RedcapProblem]:
    """What is stuck or in conflict, and why. `limit` counts records, each of which can have several problems."""
    return status.list_problems(database, actor, trial_id, paging)


@router.post("/trials/{trial_id}/redcap/settle", status_code=204)
def settle_redcap_conflict(request: Request, database: Store, actor: Admin, trial_id: str, body: Settlement) -> None:
    """Settle a conflict between this service and REDCap.

    `here` keeps this service's value, and writes a disputed arm again. `redcap` takes REDCap's as a correction.
    """
    status.settle(database, actor, trial_id, body)
    request.app.state.redcap.wake()


@router.post("/trials/{trial_id}/redcap/sync", status_code=204)
def sync_redcap(request: Request, database: Store, actor: Admin, trial_id: str) -> None:
    """Start reading every record again, and retry what is stuck. The status says `syncing` until that is done."""
    status.sync_now(database, actor, trial_id)
    request.app.state.redcap.wake()


@router.post("/trials/{trial_id}/redcap/trigger-url")
def replace_redcap_trigger(request: Request, database: Store, actor: Admin, trial_id: str) -> RedcapStatus:
    """Make a new `trigger_url`, shown this once. The old one stops working."""
    return connection.replace_trigger(database, actor, trial_id, public_url(request))


@router.post("/trials/{trial_id}/redcap/disconnect", status_code=204)
def disconnect_redcap(database: Store, actor: Admin, trial_id: str, body: Reasoned) -> None:
    """Forget the token and the trigger. Participants stay, and so does everything in REDCap."""
    connection.disconnect(database, actor, trial_id, body.reason)


@public.post(connection.TRIGGER_PATH, status_code=204)
async def redcap_trigger(request: Request, database: Store, secret: str) -> None:
    """For REDCap's Data Entry Trigger. The named record is then read through the API, and the rest is ignored."""
    trial_id = await run_in_threadpool(connection.triggered_trial, database, secret)
    form = dict(parse_qsl((await request.body()).decode(errors="replace")))
    await run_in_threadpool(connection.hear_trigger, database, trial_id, form)
    request.app.state.redcap.wake()
