"""Opening a workbook within limits on memory, with each cell as a person sees it."""

import io
import re
import subprocess
import sys
import zipfile
from contextlib import suppress
from pathlib import Path

from python_calamine import CalamineWorkbook

from iabtrial.errors import InvalidInput, TooLarge
from iabtrial.files.formats.cell_display import as_shown, number_formats
from iabtrial.files.tables.decoding import check_size

ZIP = b"PK\x03\x04"
XLS = b"\xd0\xcf\x11\xe0"
MAX_CELLS = 5_000_000
DAMAGED = "The workbook is damaged or incomplete. Save it again from Excel."

_MOST_PROBES = 4
# It prints each sheet's number before loading it, so that the last line names the sheet that ended the process.
_PROBE = """
import contextlib, io, sys
from python_calamine import CalamineWorkbook, PasswordError, SheetTypeEnum
with contextlib.suppress(ImportError, ValueError):
    import resource
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    resource.setrlimit(resource.RLIMIT_AS, (int(sys.argv[2]),) * 2)
with contextlib.suppress(PasswordError):
    book = CalamineWorkbook.from_filelike(io.BytesIO(sys.stdin.buffer.read()))
    for number, sheet in enumerate(book.sheets_metadata):
        if sheet.typ == SheetTypeEnum.WorkSheet and number >= int(sys.argv[1]):
            print(number, 0, flush=True)
            last_row, last_column = book.get_sheet_by_name(sheet.name).end or (0, 0)
            print(number, (last_row + 1) * (last_column + 1), flush=True)
"""


def open_workbook(data: bytes) -> tuple[CalamineWorkbook, set[str]]:
    """The workbook, and the names of the sheets that are too large to load."""
    if data.startswith(ZIP):
        data = _repacked(data)
    oversized = _oversized_sheets(data)
    workbook = CalamineWorkbook.from_filelike(io.BytesIO(data))
    return workbook, {workbook.sheet_names[number] for number in oversized}


def too_large(sheet: str | None = None) -> TooLarge:
    what = "A sheet" if sheet is None else f"The sheet {sheet[:60]!r}"
    return TooLarge(
        f"{what} spans more than the limit of {MAX_CELLS:,} cells, or holds too much text. "
        "Delete stray cells and unused columns, or save it as CSV."
    )


def _oversized_sheets(data: bytes) -> set[int]:
    """Load every sheet in another process first, and give the numbers of those that are too large.

    calamine holds a sheet as a full rectangle, so one stray cell can ask for gigabytes, and when it cannot have them
    it ends the process.
    """
    oversized: set[int] = set()
    first = 0
    for _ in range(_MOST_PROBES):
        command = [sys.executable, "-P", "-c", _PROBE, str(first), str(_probe_memory())]
        try:
            done = subprocess.run(command, input=data, capture_output=True, timeout=120)
        except subprocess.TimeoutExpired:
            break
        sizes = {int(number): int(cells) for number, cells in map(bytes.split, done.stdout.splitlines())}
        oversized |= {number for number, cells in sizes.items() if cells > MAX_CELLS}
        if done.returncode == 0:
            return oversized
        # calamine raises one type of error, with no code, for a sheet that is too large and for a damaged one.
        if not re.search(rb"(?i)memory|alloc|limit", done.stderr):
            raise InvalidInput(DAMAGED)
        if not sizes:
            break
        oversized.add(max(sizes))
        first = max(sizes) + 1
    raise too_large()


def _probe_memory() -> int:
    """The bytes that the other process may take: 1 GB, or what this one has left under its own cap, if less."""
    with suppress(ImportError, OSError):
        import resource

        cap, _ = resource.getrlimit(resource.RLIMIT_AS)
        if cap != resource.RLIM_INFINITY:
            used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
            return min(2**30, cap - used)
    return 2**30


def _repacked(data: bytes) -> bytes:
    """The workbook, refused if it is unsafe, with text in the cells that calamine would read wrongly."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = archive.infolist()
        if "xl/workbook.xml" not in archive.namelist():
            raise InvalidInput("This is a zip file but not an .xlsx workbook. Unzip it, or save it as .xlsx or CSV.")
        check_size(sum(member.file_size for member in members), what="Unzipped, the workbook")
        # Only these methods, read with a size, stop at the size that the archive declares.
        if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in members):
            raise InvalidInput(DAMAGED)
        parts = {member.filename: archive.open(member).read(member.file_size + 1) for member in members}
    formats = number_formats(parts.get("xl/styles.xml", b""))
    with zipfile.ZipFile(repacked := io.BytesIO(), "w") as archive:
        for name in list(parts):
            part = parts.pop(name)
            if name.endswith((".xml", ".rels")) and b"<!DOCTYPE" in part:
                raise InvalidInput("The workbook has a DTD or XML entities, which are refused.")
            with archive.open(name, "w") as member:
                member.writelines(as_shown(part, formats) if b"sheetData" in part else [part])
    return repacked.getvalue()
