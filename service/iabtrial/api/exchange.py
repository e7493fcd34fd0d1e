"""Routes that take a file of treatments and outcomes, and that give a trial's data as a file."""

from functools import partial
from typing import Annotated

from fastapi import Query, Request, Response
from fastapi.responses import StreamingResponse
from pydantic import Field
from starlette.concurrency import run_in_threadpool

from iabtrial.api.routing import Enroller, Monitor, Store, api_router, file_body, file_schema
from iabtrial.errors import InvalidInput
from iabtrial.files.exporting.participants import FORMATS, FormatName, write_export
from iabtrial.files.importing.outcomes import import_file
from iabtrial.files.tables.decoding import parse_json
from iabtrial.files.tables.mapping import FieldMapping
from iabtrial.files.tables.rows import RowProblem, refuse
from iabtrial.messages.imports import ImportResult
from iabtrial.reports.download import download
from iabtrial.values import Input, Reason, parse

router = api_router("Files")

_FILE = file_schema(
    "The file itself: CSV, TSV, Excel, ODM 1.3, REDCap's JSON, or FHIR. Its content shows the format.",
    "participant_id,received,outcome\nP-001,low,62.5\n",
)


class ImportQuery(Input):
    dry_run: bool = Field(False, description="Report what would change, and save nothing.")
    reason: Reason | None = Field(None, description="Why recorded values change. Needed for corrections.")
    mapping: str = Field("{}", description=f"A JSON object with any of: {', '.join(FieldMapping.model_fields)}.")


@router.post("/trials/{trial_id}/import", response_model=ImportResult, openapi_extra=_FILE)
async def import_values(
    request: Request, database: Store, actor: Enroller, trial_id: str, query: Annotated[ImportQuery, Query()]
) -> Response:
    """Record the treatments and outcomes in a file, or in a FHIR Observation or Bundle.

    It is all or nothing, and safe to repeat. Bad rows give 422, with each one's line and cause in `problems`.
    """
    try:
        mapping = parse(FieldMapping, parse_json(query.mapping))
    except InvalidInput as error:
        raise InvalidInput(f"mapping: {error.message}", field="mapping") from None
    data = await file_body(request)

    def run() -> Response:  # In a thread, since writing out 100,000 changes would hold up every other request.
        result = import_file(database, actor, trial_id, data, mapping, dry_run=query.dry_run, reason=query.reason)
        if result.problems:
            error = refuse(
                [RowProblem(**dict(problem)) for problem in result.problems], result.unit, count=result.problem_count
            )
            raise InvalidInput(
                f"Nothing was imported.\n{error.message}", **error.details, unit=result.unit, notes=result.notes
            )
        return Response(result.model_dump_json(), media_type="application/json")

    return await run_in_threadpool(run)


@router.get(
    "/trials/{trial_id}/export",
    response_class=StreamingResponse,
    responses={200: {"content": {format.media_type: {} for format in FORMATS.values()}}},
)
def export(database: Store, actor: Monitor, trial_id: str, format: FormatName = "csv") -> StreamingResponse:
    """Every participant, as CSV, CDISC ODM 1.3.2 or a FHIR R4 Bundle. `iabtrial analyze` reads the first two."""
    chosen = FORMATS[format]
    write = partial(write_export, database, actor, trial_id, format)
    return download(write, f"{trial_id}.{chosen.suffix}", chosen.media_type)
