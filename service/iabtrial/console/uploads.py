"""Uploading treatments and outcomes. The preview page carries the file, so no replica has to keep it."""

import base64
import hashlib
from dataclasses import replace

from fastapi import Response

from iabtrial.console.controls import CODES, LINES, NUMBER_CODES, SELECT, Control
from iabtrial.console.forms import REASON, Field
from iabtrial.console.pages import FORM, TRIAL, PageRequest, page
from iabtrial.domain.roles import Permission
from iabtrial.errors import InvalidInput, TooLarge
from iabtrial.files.importing.outcomes import import_file
from iabtrial.files.tables.decoding import MAX_BYTES
from iabtrial.files.tables.mapping import FieldMapping
from iabtrial.messages.imports import ImportResult
from iabtrial.values import parse

MAX_MEGABYTES = 10
SHOWN_ROWS = 200

_REPEAT = "For a repeating form: first, last or a number."
_MAPPING = (
    Field("participant_column", "Participant ID column", "Its heading in the file."),
    Field("treatment_column", "Treatment column", "Its heading in the file."),
    Field("outcome_column", "Outcome column", "Its heading in the file."),
    Field("treatment_codes", "Treatment codes", "One on each line, such as “1 = usual care”.", CODES),
    Field("outcome_codes", "Outcome codes", "One on each line, such as “improved = 1”.", NUMBER_CODES),
    Field("covariate_columns", "Covariate columns", "Where named otherwise, such as “age = AGE_BL”.", CODES),
    Field("covariate_codes", "Covariate codes", "One on each line, such as “smoker:1 = yes”.", CODES),
    Field("covariate_event", "Covariate event", "For a file with several visits: the one before randomisation."),
    Field("missing_codes", "Codes for no value", "One on each line, such as -999.", LINES),
    Field("decimal", "Decimal mark", "Settles what 1,234 means.", SELECT, {".": "Point (1.5)", ",": "Comma (1,5)"}),
    Field("treatment_event", "Treatment event", "For a file with several visits: the one to read."),
    Field("outcome_event", "Outcome event", "For a file with several visits: the one to read."),
    Field("treatment_instance", "Treatment instance", _REPEAT),
    Field("outcome_instance", "Outcome instance", _REPEAT),
    Field("where", "Rows to read", "One column on each line, such as “PARAMCD = SCORE”.", CODES),
    Field("sheet", "Excel sheet", "When several sheets have these columns."),
    Field("study", "Study", "When an ODM or FHIR file holds several: the one to read."),
    Field("encoding", "Text encoding", "If letters look wrong, such as cp1251 or shift_jis."),
)
_OF_TIMES = (
    Field("event_column", "Event column", "It is 1 for the event, and 0 for event-free so far."),
    Field("event_codes", "Event codes", "One on each line, such as “died = 1”.", CODES),
    Field("date_column", "Date column", "In place of a time: the day of the event or last contact."),
    Field("event_date_column", "Event date column", "If the day of the event has a column of its own."),
    Field("start_column", "Start date column", "If empty, dates count from the day of randomisation."),
    Field("date_order", "Date order", "Settles 03/04/2026.", SELECT, {"dmy": "Day first", "mdy": "Month first"}),
)
_FIELDS = (
    Field("file", "File", f"CSV, Excel, ODM, REDCap or FHIR, up to {MAX_MEGABYTES} MB.", Control("file")),
    replace(
        REASON, label="Reason for corrections", help="Needed to change a value, or add a covariate.", required=False
    ),
    *(replace(each, section="Column names and codes") for each in _MAPPING),
)


def _file(request: PageRequest) -> tuple[str, bytes]:
    try:
        name, data = request.upload or (request.data["name"], base64.urlsafe_b64decode(request.data["content"]))
    except (KeyError, ValueError):
        raise InvalidInput("Choose a file.", field="file") from None
    if len(data) > MAX_MEGABYTES * 2**20:
        raise TooLarge(f"The file is larger than {MAX_MEGABYTES} MB. Split it, or leave out columns.", field="file")
    return name, data


def _fingerprint(preview: ImportResult, data: bytes, mapping: FieldMapping) -> str:
    """Hash the upload and its visible preview. Nothing hidden goes in, since it could be guessed from the hash."""
    return hashlib.sha256((preview.model_dump_json() + mapping.model_dump_json()).encode() + data).hexdigest()


@page(f"{TRIAL}/upload", Permission.ENROL, FORM, max_body=MAX_BYTES)
def upload(request: PageRequest) -> Response:
    of_times = _OF_TIMES if request.trial.outcome_kind.time_unit else ()
    fields = [*_FIELDS, *(replace(each, section=_FIELDS[-1].section) for each in of_times)]
    form, result, kept, outdated = request.form(fields), None, {}, False
    fingerprint = None
    if request.posted:
        with form.attempt():
            name, data = _file(request)
            kept = {"name": name, "content": base64.urlsafe_b64encode(data).decode()}
            options = form.read()
            reason = options.pop("reason", None)
            mapping = parse(FieldMapping, options)
            arguments = request.database, request.actor, request.trial.id, data, mapping
            result = import_file(*arguments, dry_run=True, reason=reason)
            fingerprint = _fingerprint(result, data, mapping)
            if "save" in request.data:
                # Only what was previewed is saved, whatever has happened to the file, the options or the records.
                outdated = request.data["save"] != fingerprint
                result = result if outdated else import_file(*arguments, reason=reason)
    failure = InvalidInput("The file has bad rows.") if result and result.problems else None
    shown = {"result": result, "fingerprint": fingerprint, "most": SHOWN_ROWS}
    return request.render("upload.html", failure, form=form, kept=kept, outdated=outdated, **shown)
