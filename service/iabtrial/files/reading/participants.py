"""The one set of rules that turns a table's rows into each participant's values.

It finds whose each row is, then which of their rows count, and then what those say. To read a further column, give it
a role in `Columns`, and call `Participants.read` with a function that reads one cell.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from statistics import mode
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import TypeAdapter, ValidationError

from iabtrial.errors import InvalidInput, mentioning
from iabtrial.files.reading.follow_up import FollowUpReader, event_reader, prepare_times
from iabtrial.files.tables.cells import ArmReader, NumberReader, SuspectedCode, far_values
from iabtrial.files.tables.decoding import NAME_THE_ENCODING, UNDECODED, Note
from iabtrial.files.tables.mapping import COVARIATE, HAD_EVENT, FieldMapping, listed
from iabtrial.files.tables.rows import MAX_PROBLEMS, Row, RowProblem, Table, distinct_texts
from iabtrial.stats.data import Ints
from iabtrial.text import fold, typed_number
from iabtrial.values import MAX_NAME, Name, invalid

NOWHERE = -1
"""The row of a value that the file does not give, and the owner of a row that is nobody's."""

IsRecorded = Callable[[Row, float], bool]
"""Whether a row's outcome is known to be a real value, though it looks like a missing-data code."""

_NAME = TypeAdapter(Name).validator


class RoleValues(NamedTuple):
    """One role's value for each participant, or None, and the position in the table of the row that gave it."""

    values: NDArray[np.object_]
    rows: Ints

    @property
    def given(self) -> NDArray[np.bool_]:
        return self.rows >= 0


class _Unreadable(NamedTuple):
    message: str
    suspected: float | None = None
    """The number, if it is refused only for looking like a missing-data code."""


@dataclass(slots=True)
class ParticipantRows:
    """What a file says about one participant. None means that it says nothing."""

    participant_id: str
    line: int
    treatment: str | None = None
    outcome: float | None = None
    event: bool | None = None
    """For a time, whether it ended in the event."""
    rows: list[Row] = field(default_factory=list)
    lines: dict[str, int] = field(default_factory=dict)
    """Where the treatment and the outcome were found."""


class Participants:
    """A table's participants, in order of first appearance. Without a participant column, each row is one."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.problems = list(table.problems)
        self.by_role: dict[str, RoleValues] = {}
        self._ids: list[str] = []
        self.owners = self._find_owners()
        """For each row, its participant's number, or NOWHERE."""
        owned = np.flatnonzero(self.owners != NOWHERE)
        _, firsts = np.unique(self.owners[owned], return_index=True)
        self.first_rows = owned[firsts]

    def __len__(self) -> int:
        return len(self.first_rows)

    def name(self, person: int) -> str:
        """Their ID or, in a file with no IDs, their line."""
        return self._ids[person] if self._ids else str(self.line(person))

    def line(self, person: int) -> int:
        return self.table.lines[int(self.first_rows[person])]

    def first_cells(self, role: str) -> list[str]:
        """Each participant's first cell that is not blank."""
        column = self.table.column(role)
        if len(self) == len(column):
            return column
        filled = np.array(list(map(bool, column)), dtype=bool)
        rows = self._first_of_each(np.flatnonzero(filled & (self.owners != NOWHERE)))
        return ["" if at == NOWHERE else column[at] for at in rows.tolist()]

    def read(
        self,
        role: str,
        read_cell: Callable[[str], object],
        visit: str | None = None,
        instance: str | None = None,
        is_recorded: IsRecorded | None = None,
    ) -> RoleValues:
        """Each participant's value. Their rows must agree, once the visit and the instance are chosen.

        `read_cell` is called once for each distinct text. It returns None for no value, or raises InvalidInput.
        """
        texts, which = distinct_texts(self.table.column(role))
        meanings = _meanings(texts, read_cell)
        values = np.fromiter(meanings, dtype=object, count=len(meanings))[which]
        has_value = np.array([meaning is not None for meaning in meanings], dtype=bool)[which]
        is_faulty = np.array([type(meaning) is _Unreadable for meaning in meanings], dtype=bool)[which]

        rows = self._chosen(np.flatnonzero(has_value & (self.owners != NOWHERE)), visit, instance)
        for at in rows[is_faulty[rows]].tolist():
            fault = values[at]
            if fault.suspected is not None and is_recorded and is_recorded(self.table.row(at), fault.suspected):
                values[at], is_faulty[at] = fault.suspected, False
            else:
                self.report(at, fault.message)
        rows = rows[~is_faulty[rows]]

        sources = self._first_of_each(rows)
        for at in rows[values[rows] != values[sources[self.owners[rows]]]].tolist():
            self.report(at, _disagreement(self.table, role, sources[self.owners[at]], at))
        self.by_role[role] = RoleValues(np.where(sources == NOWHERE, np.array(None), values[sources]), sources)
        return self.by_role[role]

    def check_units(self, role: str, unit_role: str, name: str) -> None:
        """Report each value whose stated unit is not the commonest, such as pounds among kilograms."""
        if unit_role not in self.table.columns:
            return
        found = self.by_role[role]
        column = self.table.column(unit_role)
        units = {at: column[at] for at in found.rows[found.given].tolist() if column[at]}
        usual = mode(units.values()) if units else ""
        for at, unit in units.items():
            if unit != usual:
                self.report(at, f"{name} is in {unit[:60]!r}, but others are in {usual[:60]!r}.")

    def report(self, at: int, message: str) -> None:
        self.problems.append(RowProblem(self.table.lines[at], self.name(self.owners[at]), message))

    def entries(self) -> Iterator[ParticipantRows]:
        by_owner = np.argsort(self.owners, kind="stable")
        starts = np.searchsorted(self.owners[by_owner], np.arange(len(self) + 1)).tolist()
        for person in range(len(self)):
            own = [self.table.row(at) for at in by_owner[starts[person] : starts[person + 1]].tolist()]
            entry = ParticipantRows(self.name(person), own[0].line, rows=own)
            for role in ("treatment", "outcome"):
                values, sources = self.by_role[role]
                if sources[person] != NOWHERE:
                    setattr(entry, role, values[person])
                    entry.lines[role] = self.table.lines[sources[person]]
            if HAD_EVENT in self.by_role and entry.outcome is not None:
                entry.event = self.by_role[HAD_EVENT].values[person]
            yield entry

    def _find_owners(self) -> Ints:
        table = self.table
        undecoded = _undecoded_rows(table)
        for at in undecoded:
            message = "The text is in an unknown encoding. " + NAME_THE_ENCODING
            self.problems.append(RowProblem(table.lines[at], None, message))
        if "participant" not in table.roles:
            readable = np.ones(len(table.lines), dtype=bool)
            readable[list(undecoded)] = False
            return np.where(readable, readable.cumsum() - 1, NOWHERE)

        numbers: dict[str, int] = {}
        owners = [NOWHERE] * len(table.lines)
        for at, typed in enumerate(table.column("participant")):
            if at in undecoded:
                continue
            key = fold(typed)
            if key in numbers:
                owners[at] = numbers[key]
            elif self._admit(typed, at):
                owners[at] = numbers[key] = len(numbers)
        return np.array(owners, dtype=np.int64)

    def _admit(self, typed: str, at: int) -> bool:
        """Add a new ID if it is valid, and return whether it was."""
        if typed.isascii() and typed.isprintable() and 0 < len(typed) <= MAX_NAME:  # Valid, and quick to tell.
            self._ids.append(str(typed))
            return True
        if typed:
            try:
                self._ids.append(_NAME.validate_python(str(typed)))
                return True
            except ValidationError as error:
                message = f"Bad participant ID: {invalid(error.errors()).message}"
        elif any(self.table.cell(role, at) for role in self.table.columns if _holds_values(role)):
            message = "The participant ID is blank. Fill it in, or remove the row if it holds totals or notes."
        else:
            return False
        self.problems.append(RowProblem(self.table.lines[at], None, message))
        return False

    def _first_of_each(self, rows: Ints) -> Ints:
        """For each participant, the first of these rows that is theirs."""
        people, firsts = np.unique(self.owners[rows], return_index=True)
        sources = np.full(len(self), NOWHERE)
        sources[people] = rows[firsts]
        return sources

    def _chosen(self, rows: Ints, visit: str | None, instance: str | None) -> Ints:
        """Of rows that have a value, those of the chosen visit and instance."""
        if not visit and not instance:
            return rows
        visits = self.table.column("visit")
        chosen = [at for at in rows.tolist() if not visit or fold(visits[at]) == fold(visit)]
        if instance in ("first", "last"):
            # Each visit counts its own instances, so one is chosen in each, and those must agree.
            order = {at: _instance(self.table, at) for at in chosen}
            ordered = sorted(chosen, key=order.__getitem__, reverse=instance == "first")
            standing = {(self.owners[at], visits[at]): order[at] for at in ordered}
            chosen = [at for at in chosen if order[at] == standing[self.owners[at], visits[at]]]
        elif instance:
            wanted = _without_ones([int(instance)])
            chosen = [at for at in chosen if _without_ones(_instance(self.table, at)) == wanted]
        return np.array(chosen, dtype=np.int64)


def read_participants(
    table: Table,
    mapping: FieldMapping,
    read_arm: ArmReader,
    follow_up: FollowUpReader | None = None,
    is_recorded: IsRecorded | None = None,
) -> Participants:
    """Each participant's assigned arm, treatment and outcome. Analyses, imports and REDCap all read them here."""
    if follow_up is not None:
        prepare_times(table, mapping, follow_up)
    people = Participants(table)
    read_outcome = NumberReader(mapping, table.column("outcome"), semicolons=table.semicolons)
    people.read("assigned", read_arm)
    people.read("treatment", read_arm, mapping.treatment_event, mapping.treatment_instance)
    people.read("outcome", read_outcome, mapping.outcome_event, mapping.outcome_instance, is_recorded)
    people.check_units("outcome", "unit", "The outcome")
    if follow_up is not None:
        people.read(HAD_EVENT, event_reader(mapping), mapping.outcome_event, mapping.outcome_instance)
        _check_follow_up(people)
    return people


def _check_follow_up(people: Participants) -> None:
    """Report each time that is negative or has no event status from its own visit, and each event with no time."""
    times, events, table = people.by_role["outcome"], people.by_role[HAD_EVENT], people.table
    time = times.values.astype(float)
    is_faulty = (time < 0) | (times.given & ~events.given) | (events.values.astype(bool) & ~times.given)
    already_reported = {problem.participant_id for problem in people.problems}
    for person in np.flatnonzero(is_faulty).tolist():
        if people.name(person) in already_reported:
            continue
        if not times.given[person]:
            people.report(events.rows[person], "There is an event, but no time for it. Fill in the time.")
        elif time[person] < 0:
            people.report(times.rows[person], f"The time {typed_number(float(time[person]))} is negative.")
        else:
            people.report(times.rows[person], "There is a time, but the event is blank. Write 1 for the event, or 0.")
    for person in np.flatnonzero(times.given & events.given & (times.rows != events.rows)).tolist():
        beside_event = table.cell("outcome", events.rows[person])
        if beside_event not in ("", table.cell("outcome", times.rows[person])):
            people.report(times.rows[person], "The time and the event come from different visits. Fill in both.")


def name_far_outcomes(people: Participants, mapping: FieldMapping, note: Note) -> None:
    """Note the outcomes that lie far from the rest. One may be a code or a slip, and can decide a result alone."""
    outcomes = people.by_role["outcome"]
    values = outcomes.values[outcomes.given].astype(float)
    far = far_values(values) & ~np.isin(values, list(mapping.outcome_codes.values()))
    if far.any():
        line = people.table.lines[outcomes.rows[outcomes.given][far][0]]
        named = listed(map(typed_number, dict.fromkeys(values[far].tolist())), 5)
        rest = f"{typed_number(float(values[~far].min()))} to {typed_number(float(values[~far].max()))}"
        note(
            f"{far.sum():,} outcome(s) lie far from the rest, which run from {rest}: {named}, first in "
            f"{people.table.unit} {line}. They were read as values. "
            + mentioning("If one is a code, set the option {missing_codes}.")
        )


def _holds_values(role: str) -> bool:
    return role in ("assigned", "treatment", "outcome") or role.startswith(COVARIATE)


def _meanings(texts: Sequence[str], read: Callable[[str], object]) -> list[Any]:
    meanings: list[Any] = []
    faults = 0
    for text in texts:
        try:
            meanings.append(read(text) if text else None)
        except SuspectedCode as error:
            meanings.append(_Unreadable(error.message, error.value))
        except InvalidInput as error:
            faults += 1
            is_listed = faults <= 10 * MAX_PROBLEMS  # Later messages are seldom shown, and would fill the memory.
            meanings.append(_Unreadable(error.message if is_listed else f"{text[:60]!r} cannot be read."))
    return meanings


def _undecoded_rows(table: Table) -> set[int]:
    rows: set[int] = set()
    for column in table.columns.values():
        if not all(map(str.isascii, column)):
            rows.update(at for at, text in enumerate(column) if UNDECODED.search(text))
    return rows


def _instance(table: Table, at: int) -> list[int]:
    """REDCap has one number. ODM has one for the event, the form and the group, of which usually one repeats."""
    return [int(number) for number in re.findall(r"(?<![.\d])\d{1,9}", table.cell("instance", at) or "1")]


def _without_ones(numbers: list[int]) -> list[int]:
    return [number for number in numbers if number != 1]


def _disagreement(table: Table, role: str, first: int, second: int) -> str:
    def quoted(role: str, at: int) -> str:
        return repr(table.cell(role, at)[:60])

    what = "assigned arms" if role == "assigned" else f"{role}s"
    if role == HAD_EVENT:
        what = "answers for the event"
    if role.startswith(COVARIATE):
        what = f"values of {role.removeprefix(COVARIATE)}"
    message = (
        f"Participant {quoted('participant', second)} has two different {what}: "
        f"{quoted(role, second)} here and {quoted(role, first)} in {table.unit} {table.lines[first]}. "
    )
    visits_differ = table.cell("visit", first) != table.cell("visit", second)
    if role in ("treatment", "outcome"):
        if visits_differ:
            advice = mentioning("Set the option {event} to choose an event", event=f"{role}_event")
            return message + advice + f", such as {quoted('visit', first)} or {quoted('visit', second)}."
        if _instance(table, first) != _instance(table, second):
            return message + mentioning("Set the option {which} to first, last or a number.", which=f"{role}_instance")
    if role.startswith(COVARIATE) and visits_differ:
        return message + mentioning("Set the option {covariate_event} to the event before randomisation.")
    if table.header:
        return message + mentioning("Keep one, or choose rows by another column with the option {where}.")
    return message + "Keep one."
