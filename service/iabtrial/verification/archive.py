"""A closed trial as one zip file, which verifies with no database. It is the only place where the secret appears."""

import json
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from iabtrial import __version__
from iabtrial.domain.roles import Actor, Permission
from iabtrial.errors import Conflict, InvalidInput, VerificationFailed
from iabtrial.store.database import Database
from iabtrial.text import canonical
from iabtrial.trials.disclosure import exporting
from iabtrial.trials.transaction import reading
from iabtrial.verification.verify import TABLES, Row, Verified, stored_rows, verify_rows

FORMAT = 1
_MANIFEST = "manifest.json"
_MAX_LINE = 16 * 2**20


def write_archive(database: Database, actor: Actor, trial_id: str, file: IO[bytes]) -> None:
    """A manifest, and a JSON Lines file with the trial's rows of each table."""
    with reading(database, actor, Permission.UNBLIND, trial_id) as transaction:
        if transaction.trial.status not in ("closed", "locked"):
            raise Conflict("Close the trial first: an archive holds the secret from which assignments can be foreseen.")
    with (
        exporting(database, actor, trial_id, "archive") as transaction,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive,
    ):
        manifest = {"format": FORMAT, "iabtrial": __version__, "trial_id": trial_id, "head": transaction.chain.head}
        archive.writestr(_MANIFEST, json.dumps(manifest, indent=2))
        rows = stored_rows(transaction.connection, trial_id)
        for name in TABLES:
            with archive.open(f"{name}.jsonl", "w", force_zip64=True) as member:
                for row in rows(name):
                    member.write(f"{canonical(row)}\n".encode())


def verify_archive(path: Path, head: str | None = None) -> Verified:
    try:
        with zipfile.ZipFile(path) as archive:
            if absent := {_MANIFEST, *(f"{name}.jsonl" for name in TABLES)} - set(archive.namelist()):
                raise InvalidInput(f"{path} is not a whole trial archive: it lacks {', '.join(sorted(absent))}.")
            with archive.open(_MANIFEST) as member:
                manifest = json.loads(member.read(_MAX_LINE))
            if manifest["format"] > FORMAT:
                raise InvalidInput(f"{path} has archive format {manifest['format']}. Upgrade iabtrial to verify it.")

            def rows(name: str) -> Iterator[Row]:
                with archive.open(f"{name}.jsonl") as member:
                    while line := member.readline(_MAX_LINE):
                        yield json.loads(line)

            verified = verify_rows(rows, head)
            if (manifest["trial_id"], manifest["head"]) != (verified.trial_id, verified.head):
                raise VerificationFailed("The manifest fails verification: it names another trial or head hash.")
            return verified
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise InvalidInput(f"{path} is not a readable trial archive: {error}.") from None
