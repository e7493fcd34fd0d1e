"""Rows from any format, and the one set of rules that turns them into each participant's values."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from statistics import mode
from typing import Any, NamedTuple

from pydantic import TypeAdapter, ValidationError

from iabtrial.domain.values import Name, invalid
from iabtrial.errors import InvalidInput, TooLarge
from iabtrial.files.cells import ArmReader, OutcomeReader, SuspectedCode, cell_text
from iabtrial.files.files import NAME_THE_ENCODING, UNDECODED
from iabtrial.files.mapping import Columns, FieldMapping
from iabtrial.text import fold

MAX_ROWS = 500_000

_NAME = TypeAdapter(Name)


class Row(NamedTuple):
    line: int
    cells: dict[str, str]
    """Text by role (see `Columns`), without surrounding spaces. Blank cells are left out."""


class Problem(NamedTuple):
    line: int
    participant_id: str | None
    message: str


@dataclass
class Table:
    roles: list[str]
    rows: list[Row] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)
    unit: str = "line"
    """What `Row.line` counts: line, row (Excel) or entry (JSON)."""
    semicolons: bool = False
    """Semicolons separate the columns, as they do where the decimal mark is a comma."""
    exported: bool = False
    """The file has the columns of this service's export."""

    def add(self, line: int, cells: dict[str, str]) -> None:
        self._check_room()
        self.rows.append(Row(line, cells))

    def reject(self, line: int, message: str) -> None:
        self._check_room()
        self.problems.append(Problem(line, None, message))

    def _check_room(self) -> None:
        if len(self.rows) + len(self.problems) >= MAX_ROWS:
            raise TooLarge(f"The file has more than {MAX_ROWS:,} rows. Split it.")


@dataclass(slots=True)
class Entry:
    """What a file says about one participant. None means that it says nothing."""

    participant_id: str
    line: int
    assigned: str | None = None
    treatment: str | None = None
    outcome: float | None = None
    rows: list[Row] = field(default_factory=list)
    lines: dict[str, int] = field(default_factory=dict)
    """Where each of the three values was found."""


def table_from_records(records: Iterable[Mapping[str, Any]], columns: Columns) -> Table:
    """Rows that are already dictionaries, such as a REDCap API reply. They are numbered from 1."""
    records = list(records)
    header = list(dict.fromkeys(name for record in records for name in record))
    names = {role: header[index] for role, index in columns.locate(header).items()} if records else {}
    table = Table(list(names), unit="entry")
    for number, record in enumerate(records, 1):
        table.add(number, {role: text for role, name in names.items() if (text := cell_text(record.get(name)))})
    return table


def collect(
    table: Table, mapping: FieldMapping, arms: Sequence[str], is_recorded: Callable[[Row, float], bool] | None = None
) -> tuple[list[Entry], list[Problem]]:
    """One entry for each participant, in order of first appearance, and every problem, in order of line.

    A participant may span many rows. Their values must agree, once the mapping's events and instances are applied.
    Without a participant column, each row is a participant. `is_recorded` vouches for an outcome that looks like a
    missing-data code.
    """
    problems = list(table.problems)
    entries = _group(table, problems)
    read_arm = ArmReader(mapping, arms)
    outcomes = (row.cells["outcome"] for row in table.rows if "outcome" in row.cells)
    read_outcome = OutcomeReader(mapping, outcomes, semicolons=table.semicolons)

    def outcome(row: Row) -> float | None:
        try:
            return read_outcome(row.cells["outcome"])
        except SuspectedCode as suspected:
            if is_recorded and is_recorded(row, suspected.value):
                return suspected.value
            raise

    fields: list[tuple[str, Callable[[Row], object], str | None, str | None]] = [
        ("assigned", lambda row: read_arm(row.cells["assigned"]), None, None),
        (
            "treatment",
            lambda row: read_arm(row.cells["treatment"]),
            mapping.treatment_event,
            mapping.treatment_instance,
        ),
        ("outcome", outcome, mapping.outcome_event, mapping.outcome_instance),
    ]
    for role, read, event, instance in fields:
        for entry in entries if role in table.roles else ():
            first = None
            for row, value in _values(entry, role, read, event, instance, problems):
                if first is None:
                    first, entry.lines[role] = row, row.line
                    setattr(entry, role, value)
                elif value != getattr(entry, role):
                    problems.append(Problem(row.line, entry.participant_id, _disagreement(role, first, row, table)))
    problems += _other_units(entries)
    return entries, sorted(problems, key=lambda problem: problem.line)


def refuse(problems: Sequence[Problem], unit: str, most: int = 20) -> InvalidInput:
    """One error for a file's problems. The message has the first few, and `problems` has them all."""
    lines = [f"{unit.capitalize()} {problem.line}: {problem.message}" for problem in problems[:most]]
    if len(problems) > most:
        lines.append(f"... and {len(problems) - most:,} more.")
    return InvalidInput("\n".join(lines), problems=[problem._asdict() for problem in problems])


def _group(table: Table, problems: list[Problem]) -> list[Entry]:
    entries: dict[str, Entry] = {}
    identified = "participant" in table.roles
    for row in table.rows:
        participant_id = row.cells.get("participant") if identified else str(row.line)
        if UNDECODED.search("".join(row.cells.values())):
            problems.append(Problem(row.line, None, f"The text is in an unknown encoding. {NAME_THE_ENCODING}"))
        elif participant_id is None:
            if row.cells.keys() & {"assigned", "treatment", "outcome"}:
                message = "The participant ID is blank. Fill it in, or remove the row if it holds totals or notes."
                problems.append(Problem(row.line, None, message))
        elif entry := entries.get(key := fold(participant_id)):
            entry.rows.append(row)
        else:
            try:
                entries[key] = Entry(_NAME.validate_python(str(participant_id)), row.line, rows=[row])
            except ValidationError as error:
                problems.append(Problem(row.line, None, f"Bad participant ID: {invalid(error.errors()).message}."))
    return list(entries.values())


def _values(
    entry: Entry,
    role: str,
    read: Callable[[Row], object],
    event: str | None,
    instance: str | None,
    problems: list[Problem],
) -> list[tuple[Row, object]]:
    """The participant's values for one role, from the chosen event and instance."""
    found: list[tuple[Row, object]] = []
    for row in entry.rows:
        if role not in row.cells or (event and fold(row.cells.get("event", "")) != fold(event)):
            continue
        if instance and instance.isdigit() and [n for n in _instance(row) if n != 1] != _not_one(int(instance)):
            continue
        try:
            if (value := read(row)) is not None:
                found.append((row, value))
        except InvalidInput as error:
            found.append((row, InvalidInput(error.message)))  # Without its traceback, which is large.
    if found and instance in ("first", "last"):
        # Each event counts its own instances, so one is chosen in each, and those must agree.
        ordered = sorted(found, key=lambda each: _instance(each[0]), reverse=instance == "first")
        chosen = {row.cells.get("event"): _instance(row) for row, _ in ordered}
        found = [(row, value) for row, value in found if _instance(row) == chosen[row.cells.get("event")]]
    for row, value in found:
        if isinstance(value, InvalidInput):
            problems.append(Problem(row.line, entry.participant_id, value.message))
    return [(row, value) for row, value in found if not isinstance(value, InvalidInput)]


def _other_units(entries: list[Entry]) -> list[Problem]:
    """ODM and FHIR state units, and pounds beside kilograms are not one outcome."""
    units = [
        (entry, row.cells["unit"])
        for entry in entries
        for row in entry.rows
        if "unit" in row.cells and "outcome" in row.cells and row.line == entry.lines.get("outcome")
    ]
    usual = mode(unit for _, unit in units) if units else None
    return [
        Problem(
            entry.lines["outcome"], entry.participant_id, f"The outcome is in {unit!r}, but others are in {usual!r}."
        )
        for entry, unit in units
        if unit != usual
    ]


def _instance(row: Row) -> list[int]:
    """REDCap has one number. ODM has one for the event, the form and the group, of which usually one repeats."""
    return [int(number) for number in re.findall(r"(?<![.\d])\d{1,9}", row.cells.get("instance", "1"))]


def _not_one(number: int) -> list[int]:
    return [] if number == 1 else [number]


def _disagreement(role: str, first: Row, second: Row, table: Table) -> str:
    what = "assigned arms" if role == "assigned" else f"{role}s"
    message = (
        f"Participant {second.cells['participant']!r} has two different {what}: "
        f"{second.cells[role]!r} here and {first.cells[role]!r} in {table.unit} {first.line}."
    )
    events = first.cells.get("event"), second.cells.get("event")
    if role != "assigned" and events[0] != events[1]:
        return f"{message} Set the option {role}_event to choose an event, such as {events[0]!r} or {events[1]!r}."
    if role != "assigned" and _instance(first) != _instance(second):
        return f"{message} Set the option {role}_instance to first, last or a number."
    return f"{message} Keep one."
