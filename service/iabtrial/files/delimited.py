"""CSV and its relatives. The header is the first row that has the needed columns, which also shows the separator."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, islice

from iabtrial.errors import InvalidInput
from iabtrial.files.cells import unescape
from iabtrial.files.files import NAME_THE_ENCODING, UNDECODED, Note
from iabtrial.files.mapping import Columns, MissingColumn, is_export
from iabtrial.files.rows import Table

HEADER_WITHIN = 200
MAX_COLUMNS = 20_000

_SEPARATORS = ",;\t|^ "  # REDCap offers the first five. R's write.table uses a space.
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")
_reader = partial(csv.reader, skipinitialspace=True)
_END = "\ue000end\ue000"

Lines = Iterator[tuple[int, list[str]]]


def find_header(
    candidates: Iterable[tuple[str, int, list[str]]], columns: Columns
) -> tuple[str, int, list[str], dict[str, int]]:
    """The first (source, line, cells) that has the needed columns, and their positions.

    When there is none, the error describes the row that came closest.
    """
    closest: tuple[tuple[int, bool], InvalidInput] = (-1, False), InvalidInput("The file is empty.")
    for source, line, cells in candidates:
        header = [unescape(cell.strip()) for cell in cells[:MAX_COLUMNS]]
        try:
            if any(header):
                return source, line, cells, columns.locate(header)
        except MissingColumn as error:
            if (score := (error.found if source != " " else 0, sum(map(bool, header)) > 1)) > closest[0]:
                undecoded = UNDECODED.search("".join(header))
                closest = score, InvalidInput(f"The header is not UTF-8. {NAME_THE_ENCODING}") if undecoded else error
    raise closest[1]


def pick(cells: Sequence[str], positions: dict[str, int]) -> dict[str, str]:
    size = len(cells)
    return {
        role: unescape(text) for role, at in positions.items() if at < size and (text := cells[at].strip(" \0").strip())
    }


def read_delimited(text: str, columns: Columns, note: Note) -> Table:
    if "\0\0" in text[:1000].strip("\0") and not text[:8].isprintable():
        raise InvalidInput("This is not a CSV, Excel, ODM or JSON file. Export the data in one of those formats.")
    separator, header_line, header, positions = find_header(_possible_headers(text), columns)
    table = Table(list(positions), semicolons=separator == ";", exported=is_export(header))

    def data() -> Lines:
        for line, cells in _split(text, separator):
            # Files that were joined end to end repeat their header.
            if line > header_line and "".join(cells).strip() and [cells[0].lstrip("\ufeff"), *cells[1:]] != header:
                yield line, cells

    width = len(header)
    if all(len(cells) == width + 1 for _, cells in data()):
        if not any(cells[-1].strip() for _, cells in data()):
            width += 1  # Every row ends with a separator.
        elif _has_row_names(text, header_line, separator):
            note("The first column has no name, so it was skipped as R's row names.")
            positions, width = {role: at + 1 for role, at in positions.items()}, width + 1
    short = []
    for line, cells in data():
        # Even a blank extra cell may mean that a comma inside a value has moved the cells after it.
        if len(cells) > width and (separator == "," or "".join(cells[width:]).strip()):
            message = (
                f"The row has {len(cells)} cells and the header has {len(header)}. "
                f"A value that contains {separator!r}, such as a number with a decimal comma, needs quotes. "
                "Every column needs a name, also R's row names."
            )
            table.reject(line, message)
            continue
        if len(cells) <= max(positions.values()):
            short.append(line)
        table.add(line, pick(cells, positions))
    if short:
        note(f"{len(short):,} row(s) end early, the first at line {short[0]}. Their last cells were read as blank.")
    return table


def _has_row_names(text: str, header_line: int, separator: str) -> bool:
    """R's write.table gives its row names no header. Only their quotes tell them from a last column with no name."""
    rows = [line[0] for line in islice(_LINE.finditer(text), header_line, None) if line[0].strip()]
    # With commas, the extra cell could also be the end of an unquoted decimal.
    return separator != "," and all(re.match(rf'"\d+"{re.escape(separator)}', row) for row in rows)


def _possible_headers(text: str) -> Iterator[tuple[str, int, list[str]]]:
    """Each line is split by itself, so that a stray quote in a title cannot swallow the header."""
    for number, line in enumerate(islice(_LINE.finditer(text), HEADER_WITHIN), 1):
        for separator in _SEPARATORS:
            if separator == "," or separator in line[0]:
                yield separator, number, next(_reader([line[0][:100_000]], delimiter=separator), [])


def _split(text: str, separator: str) -> Lines:
    """Rows with the line on which each begins."""
    reader = _reader(chain((line[0] for line in _LINE.finditer(text)), [_END]), delimiter=separator)
    line = 1
    try:
        for cells in reader:
            if cells == [_END]:
                return
            if cells and cells[-1].endswith(_END):
                break
            yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        pass  # A cell grew past the csv module's limit.
    raise InvalidInput(f'Line {line}: a quote (") is opened and never closed, or a cell is extremely long.')
