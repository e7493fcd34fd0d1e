"""`iabtrial verify`."""

import json
from contextlib import closing
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from iabtrial.verification.verify import Verified, VerifiedService


def verify(
    trial: Annotated[
        str,
        typer.Argument(
            metavar="TRIAL_ID|ARCHIVE|_service",
            help="A trial's ID, its archive file, or _service for the service's own chain and everyone's access.",
        ),
    ],
    head: Annotated[
        str | None, typer.Option(metavar="HASH", help="A head hash noted earlier, which must be in the chain.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON document.")] = False,
) -> None:
    """Check a trial's ledger, repeat every randomisation, rebuild who has access, and compare with what is stored."""
    verified = _verify(trial, head)
    if as_json:
        print(json.dumps(asdict(verified), default=lambda part: part.model_dump()))
    else:
        _print(verified)


def _verify(name: str, head: str | None) -> "Verified | VerifiedService":
    from iabtrial.settings import load_settings
    from iabtrial.store.ledger import SERVICE_CHAIN
    from iabtrial.store.migrate import open_database
    from iabtrial.verification.archive import verify_archive
    from iabtrial.verification.verify import verify_service, verify_trial

    path = Path(name)
    has_folder = path.name != name
    if has_folder or (path.suffix.lower() == ".zip" and path.is_file()):
        return verify_archive(path, head)
    with closing(open_database(load_settings().database_url.get_secret_value(), create=False)) as database:
        if name == SERVICE_CHAIN:
            return verify_service(database, head)
        return verify_trial(database, name, head)


def _print(verified: "Verified | VerifiedService") -> None:
    from iabtrial.verification.verify import Verified

    entries = f"{verified.entries:,} ledger entries"
    if isinstance(verified, Verified):
        print(f"Verified {verified.trial_id}: {entries}, {verified.assignments:,} randomisations repeated.")
        if verified.service_head is not None:
            print(f"Access matches the ledger. The service's chain ends in {verified.service_head}")
        if verified.final is not None:
            from iabtrial.reports.final_result import in_lines

            print(*in_lines(verified.final), sep="\n")
    else:
        print(f"Verified the service's chain: {entries}.")
        counts = f"Tokens ({verified.tokens:,}), people ({verified.people:,}) and roles ({verified.roles:,})"
        print(f"{counts} match the ledger.")
    if verified.noted_head_position:
        print(f"The head hash that you gave is that of entry {verified.noted_head_position:,}.")
    print(f"Head hash: {verified.head}")
