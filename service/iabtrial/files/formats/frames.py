"""Data that are already in memory as a table: a DataFrame, a dict of columns, or a list of records."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from iabtrial.errors import InvalidInput
from iabtrial.files.formats.selection import select_rows
from iabtrial.files.tables.cells import cell_text
from iabtrial.files.tables.columns import Columns
from iabtrial.files.tables.decoding import Note
from iabtrial.files.tables.rows import Table


def read_frame(frame: Any, columns: Columns, note: Note) -> Table:
    header, contents = [], []
    for name, values in _named_columns(frame):
        if not isinstance(values, Iterable):
            raise InvalidInput(f"The column {name!r} must hold a value for each participant.")
        header.append(str(name))
        contents.append(values.tolist() if hasattr(values, "tolist") else list(values))
    lengths = list(map(len, contents))
    if len(set(lengths)) > 1:
        described = ", ".join(f"{name} {length:,}" for name, length in zip(header, lengths, strict=True))
        raise InvalidInput(f"The columns differ in length: {described}.")
    if not any(lengths):
        return Table([], unit="entry")
    table = _table(header, lengths[0], columns, lambda at: list(map(_text, contents[at])))
    select_rows(table, columns, note)
    return table


def read_records(records: list[dict[str, Any]], columns: Columns) -> Table:
    """Rows that are dictionaries, as in a REDCap API reply."""
    header = list(dict.fromkeys(name for record in records for name in record))
    return _table(header, len(records), columns, lambda at: [cell_text(record.get(header[at])) for record in records])


def _table(header: list[str], length: int, columns: Columns, texts_at: Callable[[int], list[str]]) -> Table:
    positions = columns.locate(header)
    table = Table(list(positions), unit="entry", header=header, lines=list(range(1, length + 1)))
    table.check_size()
    table.columns = {role: texts_at(at) for role, at in positions.items()}
    return table


def _named_columns(frame: Any) -> list[tuple[object, Any]]:
    """Each column's name and values. They are pairs, since a pandas frame may have two columns of one name."""
    if hasattr(frame, "items"):
        return list(frame.items())
    import narwhals

    table = narwhals.from_native(frame, pass_through=True)
    if isinstance(table, narwhals.LazyFrame):
        table = table.collect()
    if not isinstance(table, narwhals.DataFrame):
        raise InvalidInput(f"Give a file, a DataFrame or a dict of columns, not a {type(frame).__name__}.")
    return list(table.to_dict(as_series=False).items())


def _text(value: object) -> str:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and math.isnan(value):
        return ""
    if type(value).__name__ == "NAType":  # pandas' NA, which is known here without importing pandas.
        return ""
    return cell_text(value)
