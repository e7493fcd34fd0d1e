"""Opening a workbook safely, and so that calamine sees in each cell what a person sees."""

import io
import re
import subprocess
import sys
import zipfile

from python_calamine import CalamineWorkbook

from iabtrial.errors import InvalidInput, TooLarge
from iabtrial.files.files import check_size

ZIP = b"PK\x03\x04"
XLS = b"\xd0\xcf\x11\xe0"
MAX_CELLS = 5_000_000
DAMAGED = "The workbook is damaged or incomplete. Save it again from Excel."

_REHEARSAL = """
import contextlib, io, sys
from python_calamine import CalamineWorkbook, PasswordError, SheetTypeEnum
with contextlib.suppress(ImportError, ValueError):
    import resource
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30))
with contextlib.suppress(PasswordError):
    book = CalamineWorkbook.from_filelike(io.BytesIO(sys.stdin.buffer.read()))
    for sheet in book.sheets_metadata:
        if sheet.typ == SheetTypeEnum.WorkSheet and (end := book.get_sheet_by_name(sheet.name).end):
            print((end[0] + 1) * (end[1] + 1))
"""
_UNCALCULATED = re.compile(rb'<c (r="\w+")(?: s="\d+")?(?: t="n")?><f\b[^<>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>')
_WHOLE_NUMBER = re.compile(rb'<c (r="\w+") s="(\d{1,9})"(?: t="n")?><v>(\d+)</v></c>')


def open_workbook(data: bytes) -> CalamineWorkbook:
    if data.startswith(ZIP):
        data = _repacked(data)
    _rehearse(data)
    return CalamineWorkbook.from_filelike(io.BytesIO(data))


def _rehearse(data: bytes) -> None:
    """Load every sheet in another process first.

    calamine holds a sheet as a full rectangle, so one stray cell can ask for gigabytes, and when it cannot have them
    it ends the process.
    """
    too_large = TooLarge(
        f"A sheet spans more than the limit of {MAX_CELLS:,} cells, or holds too much text. "
        "Delete stray cells and unused columns, or save it as CSV."
    )
    try:
        done = subprocess.run([sys.executable, "-P", "-c", _REHEARSAL], input=data, capture_output=True, timeout=120)
    except subprocess.TimeoutExpired:
        raise too_large from None
    if re.search(rb"(?i)memory|alloc|limit", done.stderr) or any(
        int(cells) > MAX_CELLS for cells in done.stdout.split()
    ):
        raise too_large
    if done.returncode:
        raise InvalidInput(DAMAGED)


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
    digits = _zero_padded_styles(parts.get("xl/styles.xml", b""))

    def as_shown(cell: re.Match[bytes]) -> bytes:
        width = digits.get(int(cell[2]))
        return b'<c %b t="str"><v>%b</v></c>' % (cell[1], cell[3].zfill(width)) if width else cell[0]

    with zipfile.ZipFile(repacked := io.BytesIO(), "w") as archive:
        for name in list(parts):
            part = parts.pop(name)
            if name.endswith((".xml", ".rels")) and b"<!DOCTYPE" in part:
                raise InvalidInput("The workbook has a DTD or XML entities, which are refused.")
            if b"sheetData" in part:  # Failed and uncalculated formulas would pass as blank, and the ID 007 as 7.
                part = _UNCALCULATED.sub(rb'<c \1 t="str"><v>a formula with no saved result</v></c>', part)
                part = re.sub(rb' t="e"(?=[^<>]{0,200}>)', b' t="str"', part)
                part = _WHOLE_NUMBER.sub(as_shown, part) if digits else part
            archive.writestr(name, part)
    return repacked.getvalue()


def _zero_padded_styles(styles: bytes) -> dict[int, int]:
    """The digits shown by each cell style whose number format is all zeros, such as 000."""
    widths = {}
    for element in re.findall(rb"<numFmt [^<>]*>", styles):
        number, zeros = re.search(rb'numFmtId="\d+"', element), re.search(rb'formatCode="(0{2,30})"', element)
        if number and zeros:
            widths[number[0]] = len(zeros[1])
    cell_styles = re.findall(rb"<xf\b[^<>]*>", styles.partition(b"<cellXfs")[2])
    numbers = (re.search(rb'numFmtId="\d+"', style) for style in cell_styles)
    return {index: widths[number[0]] for index, number in enumerate(numbers) if number and number[0] in widths}
