"""Excel workbooks as a table."""

import zipfile
import zlib
from collections.abc import Iterator
from itertools import islice

from python_calamine import (
    CalamineError,
    CalamineSheet,
    CalamineWorkbook,
    PasswordError,
    SheetTypeEnum,
    SheetVisibleEnum,
)

from iabtrial.errors import InvalidInput
from iabtrial.files.cells import cell_text, unescape
from iabtrial.files.delimited import HEADER_WITHIN, find_header
from iabtrial.files.mapping import Columns, MissingColumn, is_export, listed
from iabtrial.files.rows import Table
from iabtrial.files.workbook import DAMAGED, open_workbook
from iabtrial.text import choose


def read_excel(data: bytes, columns: Columns) -> Table:
    try:
        workbook = open_workbook(data)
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
        raise InvalidInput(DAMAGED) from None
    return table


def _find_sheet(workbook: CalamineWorkbook, columns: Columns) -> tuple[CalamineSheet, int, list[str], dict[str, int]]:
    """The one visible sheet that has the columns, or the one that the mapping names."""
    worksheets = [sheet for sheet in workbook.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    names = [sheet.name for sheet in worksheets if sheet.visible == SheetVisibleEnum.Visible]
    if columns.mapping.sheet:
        names = [choose(columns.mapping.sheet, (sheet.name for sheet in worksheets), "sheet", field="sheet")]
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
