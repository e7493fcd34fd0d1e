"""Rows from any format, kept by column, so that a rule is applied once to each distinct value."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import compress, count
from typing import NamedTuple, TypeVar

import numpy as np

from iabtrial.errors import InvalidInput, TooLarge
from iabtrial.files.tables.cells import Exact
from iabtrial.stats.data import Ints

MAX_ROWS = 500_000
MAX_USED_CELLS = 5_000_000
MAX_PROBLEMS = 1000
"""A refusal lists this many, and counts the rest."""

UNIT_ASSUMED = "Some outcomes have no unit, and were taken to be in the unit of the others."

Key = TypeVar("Key")


class Row(NamedTuple):
    line: int
    cells: dict[str, str]
    """Text by role (see `Columns`), without surrounding spaces. Blank cells are left out."""


class RowProblem(NamedTuple):
    line: int
    participant_id: str | None
    message: str


@dataclass
class Table:
    roles: list[str]
    unit: str = "line"
    """What `lines` counts: line, row (Excel) or entry (JSON)."""
    semicolons: bool = False
    """Semicolons separate the columns, as they do where the decimal mark is a comma."""
    exported: bool = False
    """The file has the columns of this service's export."""
    is_selection: bool = False
    """The option `where` left some rows out."""
    header: Sequence[str] = ()
    """The names of all the file's columns, if it has a header."""
    lines: list[int] = field(default_factory=list)
    columns: dict[str, list[str]] = field(default_factory=dict)
    """For each role, a text for each of `lines`, without surrounding spaces."""
    problems: list[RowProblem] = field(default_factory=list)

    def row(self, at: int) -> Row:
        return Row(self.lines[at], {role: column[at] for role, column in self.columns.items() if column[at]})

    def column(self, role: str) -> list[str]:
        return self.columns.get(role) or [""] * len(self.lines)

    def cell(self, role: str, at: int) -> str:
        if role not in self.columns:
            return ""
        return self.columns[role][at]

    def add(self, line: int, cells: Mapping[str, str]) -> None:
        for role in cells:
            if role not in self.columns:
                self.columns[role] = [""] * len(self.lines)
        self.lines.append(line)
        for role, column in self.columns.items():
            column.append(cells.get(role, ""))
        self.check_size()

    def reject(self, line: int, message: str) -> None:
        self.problems.append(RowProblem(line, None, message))
        self.check_size()

    def keep(self, wanted: Sequence[bool]) -> None:
        self.lines = list(compress(self.lines, wanted))
        self.columns = {role: list(compress(column, wanted)) for role, column in self.columns.items()}

    def check_size(self) -> None:
        if len(self.lines) + len(self.problems) > MAX_ROWS:
            raise TooLarge(f"The file has more than {MAX_ROWS:,} rows. Split it.")
        if len(self.lines) * len(self.roles) > MAX_USED_CELLS:
            raise TooLarge(f"The columns that are read hold more than {MAX_USED_CELLS:,} cells. Leave some out.")


def distinct_texts(column: Sequence[str]) -> tuple[list[str], Ints]:
    """A column's different texts, in order of first appearance, and which of them each row has."""
    if Exact not in set(map(type, column)):
        return _distinct(column)
    # The number 1.234 and the typed text 1.234 may mean different things.
    pairs, which = _distinct([(type(text), text) for text in column])
    return [text for _, text in pairs], which


def _distinct(keys: Sequence[Key]) -> tuple[list[Key], Ints]:
    first_rows: dict[Key, int] = {}
    first_row_of_each = np.fromiter(map(first_rows.setdefault, keys, count()), dtype=np.int64, count=len(keys))
    is_first = first_row_of_each == np.arange(len(keys))
    return list(first_rows), (is_first.cumsum() - 1)[first_row_of_each]


def refuse(problems: Sequence[RowProblem], unit: str, most: int = 20, *, count: int | None = None) -> InvalidInput:
    """One error that lists a file's problems. If these are only the first of them, `count` says how many there are."""
    count = count or len(problems)
    first = sorted(problems, key=lambda problem: problem.line)[:MAX_PROBLEMS]
    lines = [f"{unit.capitalize()} {problem.line}: {problem.message}" for problem in first[:most]]
    if count > most:
        lines.append(f"... and {count - most:,} more.")
    return InvalidInput("\n".join(lines), problems=[problem._asdict() for problem in first], problem_count=count)
