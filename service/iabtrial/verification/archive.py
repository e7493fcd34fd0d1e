"""A closed trial as one zip file, which verifies with no database. It is the only place where the secret appears."""

import io
import json
import zipfile
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any

from iabtrial import __version__
from iabtrial.domain.roles import Actor, Permission
from iabtrial.domain.trial.state import FORMAT
from iabtrial.errors import Conflict, InvalidInput, VerificationFailed
from iabtrial.store.database import Database
from iabtrial.text import canonical
from iabtrial.trials.disclosure import exporting
from iabtrial.trials.transaction import reading
from iabtrial.verification.rows import TABLES, StoredRow, stored_rows, tables_in
from iabtrial.verification.verify import Verified, verify_rows

_MANIFEST = "manifest.json"
_MAX_LINE = 16 * 2**20
_MAX_BRACKETS = 500_000
_MAX_MESSAGE = 2000
# What zipfile raises for a damaged, encrypted or unsupported file.
_UNREADABLE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, OverflowError, RuntimeError, ValueError)


def write_archive(database: Database, actor: Actor, trial_id: str, file: IO[bytes]) -> None:
    """Write a zip file of a manifest, and a JSON Lines file with the trial's rows of each table."""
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
        with _ShortReads(path) as file, zipfile.ZipFile(file) as archive:
            manifest = _manifest(archive, path)
            verified = verify_rows(partial(_rows, archive), head, manifest["format"])
    except _UNREADABLE as error:
        raise InvalidInput(f"{path} is not a readable trial archive: {str(error)[:_MAX_MESSAGE]}.") from None
    except VerificationFailed as error:
        if len(error.message) > _MAX_MESSAGE:  # It quotes the row at fault.
            raise VerificationFailed(f"{error.message[:_MAX_MESSAGE]}...") from None
        raise
    if manifest.get("trial_id") != verified.trial_id or manifest.get("head") != verified.head:
        raise VerificationFailed("The manifest fails verification: it names another trial or head hash.")
    return verified


class _ShortReads(io.FileIO):
    """A file that refuses a long read: zipfile reads its list of members whole, and keeps ten times the size."""

    def read(self, size: int | None = -1, /) -> bytes:
        if size is not None and size > 2 * _MAX_LINE:
            raise zipfile.BadZipFile("its list of members is too long")
        return super().read(size)


def _manifest(archive: zipfile.ZipFile, path: Path) -> dict[str, Any]:
    """The manifest of an archive that is whole, and in a format that this version knows."""
    _require_members(archive, path, 1)
    unreadable = f"{path} is not a readable trial archive"
    with archive.open(_MANIFEST) as member:
        manifest = _parse(member.read(_MAX_LINE))
    if not isinstance(manifest, dict) or not isinstance(manifest.get("format"), int):
        raise InvalidInput(f"{unreadable}: its manifest gives no format.")
    if manifest["format"] > FORMAT:
        raise InvalidInput(f"{path} has archive format {manifest['format']}. Upgrade iabtrial to verify it.")
    if manifest["format"] < 1:
        raise InvalidInput(f"{unreadable}: there is no format {manifest['format']}.")
    _require_members(archive, path, manifest["format"])
    return manifest


def _require_members(archive: zipfile.ZipFile, path: Path, rows_format: int) -> None:
    needed = [_MANIFEST, *(f"{name}.jsonl" for name in tables_in(rows_format))]
    names = archive.namelist()
    absent = sorted(set(needed) - set(names))
    if absent:
        raise InvalidInput(f"{path} is not a whole trial archive: it lacks {', '.join(absent)}.")
    unreadable = f"{path} is not a readable trial archive"
    for name in needed:
        if names.count(name) > 1:  # Another program might show the copy that was not verified.
            raise InvalidInput(f"{unreadable}: it holds {name} twice.")
        if archive.getinfo(name).compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InvalidInput(f"{unreadable}: {name} is compressed in an unusual way. Zip it with deflate.")


def _rows(archive: zipfile.ZipFile, name: str) -> Iterator[StoredRow]:
    with archive.open(f"{name}.jsonl") as member:
        while line := member.readline(_MAX_LINE):
            yield _parse(line)


def _parse(line: bytes) -> Any:
    if line.count(b"[") + line.count(b"{") > _MAX_BRACKETS:  # Parsed, they take forty times their size.
        raise ValueError("a line has too many lists and objects")
    return json.loads(line, object_pairs_hook=_columns)


def _columns(pairs: list[tuple[str, Any]]) -> StoredRow:
    """A row from its columns. One given twice is refused, as another program might show the unverified value."""
    row = dict(pairs)
    if len(row) < len(pairs):
        raise ValueError("a column is given twice")
    return row
