"""`iabtrial verify`."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer


def verify(
    trial: Annotated[str, typer.Argument(metavar="TRIAL_ID|ARCHIVE", help="A trial's ID, or its archive file.")],
    head: Annotated[
        str | None, typer.Option(metavar="HASH", help="A head hash noted earlier, which must be in the chain.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON document.")] = False,
) -> None:
    """Check a trial's ledger, redo every draw, and compare the result with what is stored."""
    from iabtrial.settings import load_settings
    from iabtrial.store.migrate import open_database
    from iabtrial.verification.archive import verify_archive
    from iabtrial.verification.verify import verify_trial

    path = Path(trial)
    if path.name != trial or (path.suffix.lower() == ".zip" and path.is_file()):
        verified = verify_archive(path, head)
    else:
        database = open_database(load_settings().database_url.get_secret_value(), create=False)
        try:
            verified = verify_trial(database, trial, head)
        finally:
            database.close()
    if as_json:
        print(json.dumps(asdict(verified)))
        return
    print(f"Verified {verified.trial_id}: {verified.entries:,} ledger entries, {verified.assignments:,} draws redone.")
    if verified.noted_head_position:
        print(f"The head hash that you gave is that of entry {verified.noted_head_position:,}.")
    print(f"Head hash: {verified.head}")
