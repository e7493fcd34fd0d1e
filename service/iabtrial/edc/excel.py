"""Excel workbooks, read by calamine once they are known to be of a safe size."""

import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from itertools import islice

from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, PasswordError, SheetVisibleEnum

from iabtrial.edc.cells import cell_text, unescape
from iabtrial.edc.delimited import HEADER_WITHIN, find_header
from iabtrial.edc.files import check_size
from iabtrial.edc.mapping import Columns, MissingColumn, is_export, listed
from iabtrial.edc.rows import Table
from iabtrial.errors import InvalidInput, TooLarge
from iabtrial.text import choose

ZIP = b"PK\x03\x04"
XLS = b"\xd0\xcf\x11\xe0"
MAX_CELLS = 5_000_000

_DAMAGED = "The workbook is damaged or incomplete. Save it again from Excel."
_FILLED_CELL = re.compile(rb"""<(?:\w+:)?c\s([^<>]*?)\br=["']([A-Z]+)(\d{1,9})["']([^<>]*)(?<!/)>(?:<v>(\d{1,9})<)?""")
_UNCALCULATED = re.compile(rb'<c (r="\w+")(?: s="\d+")?(?: t="n")?><f\b[^<>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>')


def read_excel(data: bytes, columns: Columns) -> Table:
    try:
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(_checked(data) if data.startswith(ZIP) else data))
        sheet, header_row, header, positions = _find_sheet(workbook, columns)
        table = Table(list(positions), unit="row", exported=is_export(header))
        # A merged cell shows its value beside every row that it spans.
        left = (sheet.start or (0, 0))[1]
        merged_down = {(top + 1, at - left): bottom + 1 for (top, at), (bottom, _) in sheet.merged_cell_ranges or ()}
        merged: dict[str, tuple[int, str]] = {}
        for number, values in islice(enumerate(sheet.iter_rows(), 1), header_row, None):
            cells = {role: text for role, (last, text) in merged.items() if number <= last}
            for role, at in positions.items():
                if text := cell_text(values[at]):
                    cells[role] = unescape(text)
                    if (number, at) in merged_down:
                        merged[role] = merged_down[number, at], cells[role]
            if cells:
                table.add(number, cells)
    except PasswordError:
        raise InvalidInput("The workbook is protected by a password. Save a copy without one.") from None
    except (CalamineError, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError, OverflowError):
        raise InvalidInput(_DAMAGED) from None
    return table


def _find_sheet(workbook: CalamineWorkbook, columns: Columns) -> tuple[CalamineSheet, int, list[str], dict[str, int]]:
    """The one visible sheet that has the columns, or the one that the mapping names."""
    names = [sheet.name for sheet in workbook.sheets_metadata if sheet.visible == SheetVisibleEnum.Visible]
    if columns.mapping.sheet:
        names = [choose(columns.mapping.sheet, workbook.sheet_names, "sheet", field="sheet")]
    found, missed = [], []
    for name in names:
        if (sheet := workbook.get_sheet_by_name(name)).start is not None:
            try:
                _, row, header, positions = find_header(_top_rows(sheet), columns)
            except MissingColumn as error:
                missed.append(MissingColumn(f"Sheet {name!r}: {error.message}", error.field, error.found))
                continue
            found.append((sheet, row, header, positions))
            if len(found) > 1:
                sheets = listed(sheet.name for sheet, *_ in found)
                raise InvalidInput(f"Several sheets have the columns: {sheets}. Set the option sheet.", field="sheet")
    if not found:
        raise max(missed, key=lambda error: error.found) if missed else InvalidInput("The workbook is empty.")
    return found[0]


def _top_rows(sheet: CalamineSheet) -> Iterator[tuple[str, int, list[str]]]:
    for number, values in enumerate(islice(sheet.iter_rows(), HEADER_WITHIN), 1):
        yield sheet.name, number, [cell_text(value) for value in values]


def _checked(data: bytes) -> bytes:
    """The workbook, refused if it is unsafe, with failed formulas as text: calamine would read them as blank."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise InvalidInput("This is a zip file but not an .xlsx workbook. Unzip it, or save it as .xlsx or CSV.")
        check_size(sum(member.file_size for member in archive.infolist()), what="Unzipped, the workbook")
        parts = {name: archive.read(name) for name in archive.namelist()}
    strings = [len(string) for string in parts.get("xl/sharedStrings.xml", b"").split(b"</si>")]
    with zipfile.ZipFile(repacked := io.BytesIO(), "w") as archive:
        for name in list(parts):
            part = parts.pop(name)
            if name.endswith((".xml", ".rels")) and b"<!DOCTYPE" in part:
                raise InvalidInput("The workbook has a DTD or XML entities, which are refused.")
            if b"sheetData" in part:
                _check_sheet(part, strings)
                part = _UNCALCULATED.sub(rb'<c \1 t="str"><v>a formula with no saved result</v></c>', part)
                part = re.sub(rb' t="e"(?=[^<>]*>)', b' t="str"', part)
            archive.writestr(name, part)
    return repacked.getvalue()


def _check_sheet(xml: bytes, strings: list[int]) -> None:
    """calamine keeps the whole rectangle of cells in memory, with a copy of a shared string in each that uses it."""
    letters, rows, text = set(), 0, 0
    for before, column, row, after, value in (cell.groups() for cell in _FILLED_CELL.finditer(xml)):
        letters.add(column)
        rows = max(rows, int(row))
        if value and b't="s"' in before + after and int(value) < len(strings):
            text += strings[int(value)]
    check_size(text, what="Unzipped, the workbook's text")
    last = max(letters, key=lambda column: (len(column), column), default=b"")[:9]
    if rows * sum((letter - 64) * 26**place for place, letter in enumerate(reversed(last))) > MAX_CELLS:
        raise TooLarge(
            f"A sheet reaches row {rows:,} and column {last.decode()}, past the limit of {MAX_CELLS:,} cells. "
            "Delete stray cells and unused columns, or save it as CSV."
        )
