"""Routes that show unblinded results and the ledger. Each read is itself a ledger entry."""

from functools import partial
from typing import Annotated

from fastapi import Query
from fastapi.responses import HTMLResponse, StreamingResponse

from iabtrial.api.routing import Monitor, Store, api_router
from iabtrial.files.exporting.lists import write_audit_trail
from iabtrial.messages.base import Page
from iabtrial.messages.trials import Estimates, LedgerEntry
from iabtrial.reports.download import download
from iabtrial.results.analysis import Analysis, analyze_data
from iabtrial.trials import audit, results
from iabtrial.trials.audit import AuditFilter, AuditQuery
from iabtrial.verification.archive import write_archive

router = api_router("Results")

AdjustFor = Annotated[
    list[str] | None,
    Query(
        description="`site`, a stratum factor or a covariate to adjust for. Repeat it for several. "
        "A group-sequential design fixes its own."
    ),
]


@router.get("/trials/{trial_id}/estimates")
def get_estimates(database: Store, actor: Monitor, trial_id: str) -> Estimates:
    """Running counts and means. For confidence intervals that are valid after adaptive allocation, use the analysis."""
    return results.estimates(database, actor, trial_id)


@router.get("/trials/{trial_id}/analysis")
def get_analysis(database: Store, actor: Monitor, trial_id: str, covariate: AdjustFor = None) -> Analysis:
    """The document that `iabtrial analyze --json` prints."""
    unblinded = results.unblinded(database, actor, trial_id, "analysis", covariate or ())
    return analyze_data(unblinded.data, unblinded.settings)


@router.get("/trials/{trial_id}/report", response_class=HTMLResponse)
def get_report(database: Store, actor: Monitor, trial_id: str, covariate: AdjustFor = None) -> HTMLResponse:
    """One self-contained, printable page for a data monitoring committee (DMC)."""
    from iabtrial.reports.live import CONTENT_SECURITY_POLICY, trial_report

    page = trial_report(database, actor, trial_id, covariate or ())
    return HTMLResponse(page, headers={"Content-Security-Policy": CONTENT_SECURITY_POLICY})


@router.get("/trials/{trial_id}/audit")
def get_audit_trail(
    database: Store, actor: Monitor, trial_id: str, query: Annotated[AuditQuery, Query()]
) -> Page[LedgerEntry]:
    return audit.audit_trail(database, actor, trial_id, query)


@router.get(
    "/trials/{trial_id}/audit.csv", response_class=StreamingResponse, responses={200: {"content": {"text/csv": {}}}}
)
def download_audit_trail(
    database: Store, actor: Monitor, trial_id: str, wanted: Annotated[AuditFilter, Query()]
) -> StreamingResponse:
    """The entries as CSV, oldest first, whatever the trial's status."""
    return download(partial(write_audit_trail, database, actor, trial_id, wanted), f"{trial_id}-audit.csv", "text/csv")


@router.get(
    "/trials/{trial_id}/archive",
    response_class=StreamingResponse,
    responses={200: {"content": {"application/zip": {}}}},
)
def get_archive(database: Store, actor: Monitor, trial_id: str) -> StreamingResponse:
    """A closed trial, with its secret, as one file that `iabtrial verify` checks with no database."""
    return download(partial(write_archive, database, actor, trial_id), f"{trial_id}.zip", "application/zip")
