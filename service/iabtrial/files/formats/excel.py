"""Excel workbooks as a table."""

import zipfile
import zlib
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from python_calamine import (
    CalamineError,
    CalamineSheet,
    CalamineWorkbook,
    PasswordError,
    SheetTypeEnum,
    SheetVisibleEnum,
)

from iabtrial.errors import InvalidInput, mentioning
from iabtrial.files.formats.cell_display import hidden_rows, shown_text
from iabtrial.files.formats.delimited import HEADER_WITHIN, find_header
from iabtrial.files.formats.workbook import DAMAGED, XLS, open_workbook, too_large
from iabtrial.files.tables.columns import Columns, MissingColumn, is_export
from iabtrial.files.tables.decoding import Note
from iabtrial.files.tables.mapping import listed
from iabtrial.files.tables.rows import Table
from iabtrial.text import choose

_DAMAGE = (CalamineError, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError, OverflowError)


class _Found(NamedTuple):
    sheet: CalamineSheet
    header_row: int
    header: list[str]
    positions: dict[str, int]


def read_excel(data: bytes, columns: Columns, note: Note) -> Table:
    try:
        workbook, oversized = open_workbook(data)
        found = _find_sheet(workbook, oversized, columns, note)
        table = _read_sheet(found)
        if not data.startswith(XLS):
            _note_hidden(table, hidden_rows(data, workbook.sheet_names.index(found.sheet.name)), note)
    except PasswordError:
        raise InvalidInput("The workbook is protected by a password. Save a copy without one.") from None
    except _DAMAGE:
        raise InvalidInput(DAMAGED) from None
    if data.startswith(XLS):
        note("In an .xls file, a cell is read without its format: 62.5% as 0.625, and 007 as 7. Prefer .xlsx.")
    return table


def _note_hidden(table: Table, hidden: set[int], note: Note) -> None:
    unseen = [row for row in table.lines if row in hidden]
    if unseen:
        note(
            f"{len(unseen):,} hidden or filtered row(s) were read like any other, the first at row {unseen[0]}. "
            + mentioning("To leave rows out, delete them or set the option {where}.")
        )


def _read_sheet(found: _Found) -> Table:
    sheet = found.sheet
    table = Table(list(found.positions), unit="row", exported=is_export(found.header), header=found.header)
    # A merged cell shows its value beside every row that it spans.
    left = (sheet.start or (0, 0))[1]
    merged_down = {(top + 1, at - left): bottom + 1 for (top, at), (bottom, _) in sheet.merged_cell_ranges or ()}
    merged: dict[str, tuple[int, str]] = {}
    for number, values in islice(enumerate(sheet.iter_rows(), 1), found.header_row, None):
        cells = {role: text for role, (last, text) in merged.items() if number <= last}
        for role, at in found.positions.items():
            text = shown_text(values[at], is_id=role == "participant")
            if text:
                cells[role] = text
                if (number, at) in merged_down:
                    merged[role] = merged_down[number, at], text
        if cells:
            table.add(number, cells)
    return table


def _find_sheet(workbook: CalamineWorkbook, oversized: set[str], columns: Columns, note: Note) -> _Found:
    """The one visible sheet that has the columns, or the one that the mapping names."""
    worksheets = [sheet for sheet in workbook.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    everything = [sheet.name for sheet in worksheets]
    names = [sheet.name for sheet in worksheets if sheet.visible == SheetVisibleEnum.Visible]
    if columns.mapping.sheet:
        names = [choose(columns.mapping.sheet, everything, "sheet", field="sheet")]

    found, missed = _search(workbook, [name for name in names if name not in oversized], columns)
    if len(found) > 1:
        sheets = listed(each.sheet.name for each in found)
        message = f"Several sheets have the columns: {sheets}. " + mentioning("Set the option {sheet}.")
        raise InvalidInput(message, field="sheet")
    if found:
        others = [name for name in everything if name != found[0].sheet.name]
        if others and not columns.mapping.sheet:
            note(f"Only the sheet {found[0].sheet.name[:60]!r} was read, and not {listed(others, 10)}.")
        return found[0]

    for name in names:
        if name in oversized:
            raise too_large(name)
    if not columns.mapping.sheet:
        hidden, _ = _search(workbook, [name for name in everything if name not in {*names, *oversized}], columns)
        if hidden:
            name = hidden[0].sheet.name[:60]
            advice = mentioning("To read it, set the option {sheet} to its name.")
            raise InvalidInput(f"Only the hidden sheet {name!r} has the columns. " + advice, field="sheet")
    if missed:
        raise max(missed, key=lambda error: error.found)
    raise InvalidInput("The sheet is empty." if columns.mapping.sheet else "The workbook is empty.")


def _search(workbook: CalamineWorkbook, names: list[str], columns: Columns) -> tuple[list[_Found], list[MissingColumn]]:
    """The first two of these sheets that have the columns, and what the others lack."""
    found, missed = [], []
    for name in names:
        sheet = workbook.get_sheet_by_name(name)
        if sheet.start is None:
            continue
        try:
            _, row, header, positions = find_header(_top_rows(sheet), columns)
        except MissingColumn as error:
            missed.append(MissingColumn(f"Sheet {name[:60]!r}: " + error.message, error.field, error.found))
            continue
        found.append(_Found(sheet, row, header, positions))
        if len(found) == 2:
            break
    return found, missed


def _top_rows(sheet: CalamineSheet) -> Iterator[tuple[str, int, list[str]]]:
    for number, values in enumerate(islice(sheet.iter_rows(), HEADER_WITHIN), 1):
        yield sheet.name, number, [shown_text(value, is_id=True) for value in values]
