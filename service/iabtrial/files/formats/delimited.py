"""CSV and its relatives. The header is the first row that has the needed columns, which also shows the separator."""

import csv
import io
import re
import sys
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from operator import itemgetter

from iabtrial.errors import InvalidInput, TooLarge
from iabtrial.files.tables.cells import code_key, no_value, unescape
from iabtrial.files.tables.columns import Columns, MissingColumn, is_export
from iabtrial.files.tables.decoding import MEGABYTE, NAME_THE_ENCODING, UNDECODED, Note, check_size
from iabtrial.files.tables.rows import MAX_ROWS, Table

HEADER_WITHIN = 200
MAX_COLUMNS = 20_000
MAX_LINE = 2_000_000
MAX_USED_TEXT = 128 * MEGABYTE
"""Memory for the text of the columns that are read. Beside an emoji, every character takes four bytes."""

_SEPARATORS = ",;\t|^ "  # REDCap offers the first five. R's write.table uses a space.
_LINE_END = re.compile(r"\r\n?|\n")
_NUMBER = re.compile(r"-?[\d.,]+")
_END = "\ue000end\ue000"
_FENCES = ("```", "~~~")  # Markdown's, around a table that was pasted from a message.

Lines = Iterator[tuple[int, list[str]]]


def find_header(
    candidates: Iterable[tuple[str, int, list[str]]], columns: Columns
) -> tuple[str, int, list[str], dict[str, int]]:
    """The first (source, line, names) that has the needed columns, and their positions.

    When there is none, the error describes the row that came closest.
    """
    best_score = -1, False
    closest: InvalidInput = MissingColumn("The file is empty.", None, 0)
    for source, line, cells in candidates:
        header = _names(cells[:MAX_COLUMNS])
        if not any(header):
            continue
        try:
            positions = columns.locate(header)
        except MissingColumn as error:
            found = 0 if source == " " else error.found  # Any sentence has spaces.
            score = found, sum(map(bool, header)) > 1
            if score > best_score:
                best_score, closest = score, error
                if UNDECODED.search("".join(header)):
                    closest = InvalidInput("The header is not UTF-8. " + NAME_THE_ENCODING)
                elif len(cells) > MAX_COLUMNS:
                    closest = _too_wide()
            continue
        if len(cells) > MAX_COLUMNS:
            raise _too_wide()
        return source, line, header, positions
    raise closest


def read_delimited(text: str, columns: Columns, note: Note) -> Table:
    if "\0\0" in text[:1000].strip("\0") and not text[:8].isprintable():
        raise InvalidInput("This is not a CSV, Excel, ODM or JSON file. Export the data in one of those formats.")
    top = _top_lines(text)
    separator, header_line, header, positions = find_header(_possible_headers(top), columns)
    body = _Body(text, separator, header_line, top[header_line - 1])
    table = Table(list(positions), semicolons=separator == ";", exported=is_export(header), header=header)
    skipped, width = _row_layout(body, len(header), positions.get("treatment"), note)
    pick = itemgetter(*(at + skipped for at in positions.values()))

    picked: list[str] = []
    short = []
    text_size = 0
    for line, cells in body.rows():
        if len(cells) != width:
            if not _fits(cells, width, separator):
                table.reject(line, _wrong_width(len(cells), len(header), separator))
                continue
            if len(cells) < width:
                short.append(line)
                cells += [""] * (width - len(cells))
        picked += pick(cells)
        table.lines.append(line)
        if len(table.lines) % 100 == 0:
            table.check_size()
            text_size += sys.getsizeof("".join(picked[-100 * len(positions) :]))
            check_size(text_size, MAX_USED_TEXT, "In memory, the text of the columns that are read")
    table.check_size()
    for number, role in enumerate(positions):
        table.columns[role] = _cleaned(picked[number :: len(positions)])
    if short:
        note(f"{len(short):,} row(s) end early, the first at line {short[0]}. Their last cells were read as blank.")
    return table


@dataclass
class _Body:
    """The text from the header on."""

    text: str
    separator: str
    header_line: int
    header_text: str

    def lines(self) -> Iterator[str]:
        return islice(_lines(_blocks(self.text)), self.header_line - 1, None)

    def rows(self) -> Lines:
        """The rows below the header that hold anything, with the line on which each begins."""
        padded = _is_padded(self.header_text, self.separator)
        line = self.header_line

        def blocks() -> Iterator[str]:
            """Refuse a row that spans many blocks. Quoted line breaks could make one row of the whole file."""
            begun = Counter[int]()
            for block in _blocks(self.text):
                begun[line] += 1
                if begun[line] > 3:
                    raise _too_long(line)
                yield block

        lines = islice(_lines(blocks()), self.header_line - 1, None)
        reader = csv.reader(chain(lines, [_END]), delimiter=self.separator, skipinitialspace=padded)
        try:
            header = next(reader)
            line += reader.line_num
            for cells in reader:
                if cells and _END in cells[-1]:
                    if cells == [_END]:
                        return
                    break
                if _holds_data(cells, header):
                    yield line, cells
                line = self.header_line + reader.line_num
        except csv.Error:
            pass  # A cell grew past the csv module's limit.
        raise InvalidInput(f'Line {line}: a quote (") is opened and never closed, or a cell is extremely long.')


def _holds_data(cells: list[str], header: list[str]) -> bool:
    if len(cells) == 1 and cells[0].startswith(_FENCES):
        return False
    if not any(map(str.strip, cells)):
        return False
    # Files that were joined end to end repeat their header.
    return cells[-1] != header[-1] or [cells[0].lstrip("\ufeff"), *cells[1:]] != header


def _row_layout(body: _Body, names: int, treatment_at: int | None, note: Note) -> tuple[int, int]:
    """How many cells come before the header's first, and how many a row has.

    When every row has one cell more than the header, that is R's row name at the start, or a separator at the end.
    """
    firsts, last_is_blank, first_is_repeated = [], True, True
    for _, cells in islice(body.rows(), MAX_ROWS + 1):
        if len(cells) != names + 1:
            return 0, names
        firsts.append(cells[0].strip())
        last_is_blank &= not cells[-1].strip()
        first_is_repeated &= cells[0] == cells[1]
    if not firsts:
        return 0, names

    could_be_names = len(set(firsts)) == len(firsts)
    if last_is_blank and treatment_at is not None and _treatments_are_in_place(body, treatment_at):
        could_be_names = False
    numbered = all(re.fullmatch(r"[1-9]\d*", first) for first in firsts)
    counted = firsts == [str(number) for number in range(1, len(firsts) + 1)]
    quoted_like_r = _is_quoted_like_r(body)
    # Where a separator at the end would explain the rows too, only R's default names, from 1 up, settle it.
    named_like_r = counted if last_is_blank else numbered and not _could_be_decimal_commas(body)
    if could_be_names and quoted_like_r and named_like_r:
        note("The first column has no name, so it was skipped as R's row names.")
        return 1, names + 1
    if not last_is_blank:
        return 0, names
    if could_be_names and (numbered or quoted_like_r or first_is_repeated):
        raise InvalidInput(
            f"Every row has {names + 1} cells and the header has {names}. Either the rows begin with R's row names, "
            "or they end with a separator. Save the file with row.names = FALSE, or add a separator to the header: "
            "at its start for row names, at its end otherwise."
        )
    note("Every row ends with a separator that the header lacks. It was ignored.")
    return 0, names + 1


def _treatments_are_in_place(body: _Body, at: int) -> bool:
    """Whether words stand under the treatment's name, and numbers in the next cell, where row names would put it."""
    rows = [cells for _, cells in islice(body.rows(), HEADER_WITHIN)]
    here, following = ({cells[column].strip() for cells in rows} for column in (at, at + 1))
    words = [text for text in here if not no_value(code_key(text))]
    numbers = [text for text in following if not no_value(code_key(text))]
    if not words or not numbers:
        return False
    return not any(map(_NUMBER.fullmatch, words)) and all(map(_NUMBER.fullmatch, numbers))


def _is_quoted_like_r(body: _Body) -> bool:
    """Whether the header and row names are quoted and the numbers bare, as R's write.table leaves them."""
    separator = re.escape(body.separator)
    bare_number = re.compile(rf"{separator}(-?\d|NA\b)")
    lines = [line for line in islice(body.lines(), HEADER_WITHIN) if line.strip()]
    return all(line.startswith('"') for line in lines) and any(map(bare_number.search, lines[1:]))


def _could_be_decimal_commas(body: _Body) -> bool:
    rows = (line for line in islice(body.lines(), 1, HEADER_WITHIN) if line.strip())
    return body.separator == "," and all(re.search(r",-?\d+,\d+(,|\s*$)", row) for row in rows)


def _fits(cells: list[str], width: int, separator: str) -> bool:
    """Whether a row of another width differs only by blank cells at its end."""
    if len(cells) < width:
        return separator != " "  # Between spaces, any cell could be the absent one.
    # Even a blank extra cell may mean that a comma or a space inside a value has moved the cells after it.
    return separator not in ", " and not "".join(cells[width:]).strip()


def _wrong_width(cells: int, names: int, separator: str) -> str:
    counts = f"The row has {cells} cells and the header has {names}."
    if cells < names:
        return f"{counts} Where spaces separate the cells, write NA for a blank one."
    example = ", such as a number with a decimal comma," if separator == "," else ""
    quoting = f"A value that contains {separator!r}{example} needs quotes."
    return f"{counts} {quoting} Every column needs a name, also R's row names."


def _names(cells: list[str]) -> list[str]:
    return [unescape(cell.strip()) for cell in cells]


def _cleaned(column: list[str]) -> list[str]:
    cleaned = list(map(str.strip, column))
    whole = "".join(cleaned)
    if any(mark in whole for mark in "\0'="):
        return [unescape(text.strip(" \0").strip()) for text in cleaned]
    return cleaned


def _too_long(line: int) -> TooLarge:
    return TooLarge(f"Line {line} is longer than the limit of {MAX_LINE:,} characters.")


def _too_wide() -> TooLarge:
    return TooLarge(f"The file has more than {MAX_COLUMNS:,} columns. Leave some out.")


def _is_padded(header_text: str, separator: str) -> bool:
    """Whether spaces before a cell mean nothing. Two spaces that separate cells have a blank cell between them."""
    return separator != " " or "  " in header_text


def _top_lines(text: str) -> list[str]:
    lines, size = [], 0
    for line in islice(_lines(_blocks(text)), 2 * HEADER_WITHIN):
        lines.append(line)
        size += len(line)
        if size > 2 * MAX_LINE:
            break
    return lines


def _possible_headers(top: list[str]) -> Iterator[tuple[str, int, list[str]]]:
    """The row that begins on each line, under each separator."""
    for at, line in enumerate(top[:HEADER_WITHIN]):
        # Names may hold line breaks. Only well-formed quotes count, so a stray one in a title swallows nothing.
        runs_on = line.count('"') % 2 == 1
        for separator in _SEPARATORS:
            if separator == "," or separator in line or runs_on:
                lines, padded = top[at:] if runs_on else [line], _is_padded(line, separator)
                try:
                    cells = next(csv.reader(lines, delimiter=separator, skipinitialspace=padded, strict=runs_on))
                except csv.Error:
                    continue
                yield separator, at + 1, cells


def _lines(blocks: Iterable[str]) -> Iterator[str]:
    return chain.from_iterable(io.StringIO(block, newline="") for block in blocks)


def _blocks(text: str) -> Iterator[str]:
    """The text in pieces of whole lines, so that it is never copied whole."""
    start = 0
    while start < len(text):
        end = start + MAX_LINE
        if end < len(text):
            last = max(text.rfind("\n", start, end), text.rfind("\r", start, end))
            line_end = _LINE_END.match(text, last) if last >= 0 else None
            if line_end is None:
                line = max(text.count("\n", 0, start), text.count("\r", 0, start)) + 1
                raise _too_long(line)
            end = line_end.end()
        yield text[start:end]
        start = end
