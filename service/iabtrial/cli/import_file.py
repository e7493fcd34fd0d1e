"""`iabtrial import`: send a file of treatments and outcomes to a running service."""

import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from iabtrial.cli.file_options import file_options
from iabtrial.errors import InvalidInput

if TYPE_CHECKING:
    from iabtrial.messages.imports import CovariateChange, ImportChange, ImportResult

_CHANGES_SHOWN = 20


@file_options
def import_file(
    trial_id: Annotated[str, typer.Argument(metavar="TRIAL_ID")],
    file: Annotated[Path, typer.Argument(metavar="FILE", help="CSV, TSV, Excel, ODM, REDCap's JSON, or FHIR.")],
    token: Annotated[str, typer.Option(envvar="IABTRIAL_TOKEN", help="A coordinator's or an admin's token.")],
    url: Annotated[str, typer.Option(envvar="IABTRIAL_URL", help="The service.")] = "http://127.0.0.1:8000",
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Show what would change, and save nothing.")] = False,
    reason: Annotated[str | None, typer.Option(help="Why recorded values change. Needed for corrections.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON document.")] = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Record the treatments, outcomes and covariates in a file. It is all or nothing, and safe to repeat."""
    from iabtrial.client import Client
    from iabtrial.files.tables.decoding import read_bytes

    data = read_bytes(file)
    try:
        with Client(url, token, retry_seconds=10) as client:
            result = client.import_file(trial_id, data, reading, dry_run=dry_run, reason=reason)
    except InvalidInput as error:
        if not (problems := error.details.get("problems")):
            raise
        if as_json:
            print(json.dumps({"saved": False, **error.details}))
        unit = error.details["unit"].capitalize()
        lines = [*error.details["notes"], *(f"{unit} {each['line']}: {each['message']}" for each in problems)]
        count = error.details.get("problem_count", len(problems))
        if count > len(problems):
            lines.append(f"... and {count - len(problems):,} more.")
        raise InvalidInput("\n".join([f"Nothing was imported. {file} has {count:,} problem(s).", *lines])) from None
    if as_json:
        print(json.dumps(result.model_dump()))
    else:
        _show(result)


def _show(result: "ImportResult") -> None:
    for note in result.notes:
        print(note, file=sys.stderr)
    # Every correction is shown, since each replaces something.
    corrections = [change for change in result.changes if change.kind == "corrected"]
    others = [change for change in result.changes if change.kind != "corrected"]
    for change in sorted(corrections + others[:_CHANGES_SHOWN], key=lambda change: change.line):
        print(f"{result.unit.capitalize()} {change.line}: {change.participant_id}: {_describe(change)}")
    if len(others) > _CHANGES_SHOWN:
        print(f"... and {len(others) - _CHANGES_SHOWN:,} more with new values.")
    for each in result.covariate_changes:
        print(f"{result.unit.capitalize()} {each.line}: {each.participant_id}: {_describe_covariates(each)}")
    print(
        f"{'Saved' if result.saved else 'Dry run, nothing saved'}: {result.recorded:,} recorded, "
        f"{result.corrected:,} corrected, {result.unchanged:,} unchanged, {result.blank:,} with no value in the file."
    )


def _describe_covariates(change: "CovariateChange") -> str:
    described = []
    for name, new in change.covariates.items():
        old = change.previous[name]
        described.append(f"{name} {new} (was {'not known' if old is None else old})")
    return ", ".join(described)


def _describe(change: "ImportChange") -> str:
    values = (
        ("treatment", change.previous_treatment, change.treatment),
        ("outcome", _outcome(change.previous_outcome, change.previous_event), _outcome(change.outcome, change.event)),
    )
    described = []
    for name, old, new in values:
        if old != new:
            was = "" if old is None else f" (was {old})"
            described.append(f"{name} {'taken back' if new is None else new}{was}")
    if change.missing:
        described.append("outcome marked as missing")
    return ", ".join(described)


def _outcome(value: float | None, event: bool | None) -> float | str | None:
    from iabtrial.outcomes.measured import Measured

    return value if event is None else Measured(value, event).as_text()
