"""A closed trial as one zip file, which verifies with no database. It is the only place where the secret appears."""

import json
import zipfile
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any

from iabtrial import __version__
from iabtrial.domain.roles import Actor, Permission
from iabtrial.errors import Conflict, InvalidInput, VerificationFailed
from iabtrial.store.database import Database
from iabtrial.text import canonical
from iabtrial.trials.disclosure import exporting
from iabtrial.trials.transaction import reading
from iabtrial.verification.rows import FORMAT, TABLES, Row, stored_rows
from iabtrial.verification.verify import Verified, verify_rows

_MANIFEST = "manifest.json"
_MAX_LINE = 16 * 2**20
_UNREADABLE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, RuntimeError, TypeError, ValueError)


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
            manifest = _manifest(archive, path)
            verified = verify_rows(partial(_rows, archive), head, manifest["format"])
            if manifest["trial_id"] != verified.trial_id or manifest["head"] != verified.head:
                raise VerificationFailed("The manifest fails verification: it names another trial or head hash.")
            return verified
    except _UNREADABLE as error:
        raise InvalidInput(f"{path} is not a readable trial archive: {error}.") from None


def _manifest(archive: zipfile.ZipFile, path: Path) -> dict[str, Any]:
    """The manifest of an archive that is whole, and in a format that this version knows."""
    needed = [_MANIFEST, *(f"{name}.jsonl" for name in TABLES)]
    absent = sorted(set(needed) - set(archive.namelist()))
    if absent:
        raise InvalidInput(f"{path} is not a whole trial archive: it lacks {', '.join(absent)}.")
    with archive.open(_MANIFEST) as member:
        manifest: dict[str, Any] = json.loads(member.read(_MAX_LINE))
    if manifest["format"] > FORMAT:
        raise InvalidInput(f"{path} has archive format {manifest['format']}. Upgrade iabtrial to verify it.")
    if manifest["format"] not in range(1, FORMAT + 1):
        raise InvalidInput(f"{path} is not a readable trial archive: there is no format {manifest['format']}.")
    return manifest


def _rows(archive: zipfile.ZipFile, name: str) -> Iterator[Row]:
    with archive.open(f"{name}.jsonl") as member:
        while line := member.readline(_MAX_LINE):
            yield json.loads(line)
