"""Brings a table's follow-up to one time for each participant: from dates, and from rows for several visits."""

from collections import defaultdict
from collections.abc import Callable
from datetime import date
from functools import cache, partial

from iabtrial.errors import InvalidInput, mentioning
from iabtrial.files.reading.events import event_reader
from iabtrial.files.tables.cells import Exact, NumberReader, code_key, no_value
from iabtrial.files.tables.dates import looks_like_date, read_date
from iabtrial.files.tables.mapping import DATE, EVENT_DATE, HAD_EVENT, START, FieldMapping
from iabtrial.files.tables.rows import RowProblem, Table
from iabtrial.outcomes.measured import Measured, TimeUnit, time_between
from iabtrial.text import fold, typed_number

SinceAssignment = Callable[[str, date], float]
"""From a participant's ID and a day to their time."""

_UNITS = {
    "minutes": ("min", "minute", "minutes"),
    "hours": ("h", "hour", "hours"),
    "days": ("d", "day", "days"),
    "weeks": ("wk", "week", "weeks"),
    "months": ("mo", "month", "months"),
    "years": ("a", "year", "years"),
}
"""The first of each is its UCUM code."""


def ucum_code(unit: TimeUnit) -> str:
    return _UNITS[unit][0]


def prepare_times(
    table: Table, mapping: FieldMapping, unit: TimeUnit | None, since: SinceAssignment | None = None
) -> None:
    """Afterwards the times are in the outcome's column. A row that has a fault is blank, and among the problems."""
    if mapping.date_column or mapping.event_date_column or (DATE in table.roles and "outcome" not in table.roles):
        _Dates(table, mapping, unit or "days", since).convert()
    elif mapping.start_column:
        raise InvalidInput(
            mentioning("{start_column} goes with dates. Set the option {date_column} too."), field="start_column"
        )
    else:
        _check_times(table, unit)
    if not (mapping.outcome_event or mapping.outcome_instance):
        _drop_outgrown(table, mapping)


def _reject(table: Table, at: int, message: str) -> None:
    table.problems.append(RowProblem(table.lines[at], table.cell("participant", at) or None, message))
    _blank(table, at)


def _blank(table: Table, at: int) -> None:
    for role in ("outcome", HAD_EVENT):
        if role in table.columns:
            table.columns[role][at] = ""


def _check_times(table: Table, unit: TimeUnit | None) -> None:
    dated = next((text for text in dict.fromkeys(table.column("outcome")) if looks_like_date(text)), None)
    if dated is not None:
        message = f"The column of times holds dates, such as {dated!r}. "
        raise InvalidInput(message + mentioning("Name it in the option {date_column}."), field="date_column")
    if unit is None:
        return
    others = {spelling: name for name, spellings in _UNITS.items() if name != unit for spelling in spellings}
    for at, text in enumerate(table.columns.get("unit", ())):
        if fold(text) in others:
            _reject(table, at, f"The time is in {others[fold(text)]}, but this trial's times are in {unit}.")


class _Dates:
    def __init__(self, table: Table, mapping: FieldMapping, unit: TimeUnit, since: SinceAssignment | None) -> None:
        if since is None and not mapping.start_column:
            message = mentioning("Dates need the day of assignment too. Name its column in the option {start_column}.")
            raise InvalidInput(message, field="start_column")
        self._table, self._mapping, self._unit = table, mapping, unit
        self._since = None if mapping.start_column else since
        self._missing = set(map(code_key, mapping.missing_codes))
        self._read_date = cache(partial(read_date, order=mapping.date_order))
        self._read_event = event_reader(mapping)
        self._starts: dict[str, set[str]] = defaultdict(set)
        for participant, text in zip(table.column("participant"), table.column(START), strict=True):
            if participant and text:
                self._starts[fold(participant)].add(text)

    def convert(self) -> None:
        table = self._table
        self._events = list(table.column(HAD_EVENT))
        table.columns |= {"outcome": [""] * len(table.lines), HAD_EVENT: self._events}
        table.roles += [role for role in ("outcome", HAD_EVENT) if role not in table.roles]
        for at in range(len(table.lines)):
            try:
                end = self._end(at)
                if end is not None:
                    table.columns["outcome"][at] = Exact(typed_number(self._time(at, end)))
            except InvalidInput as error:
                _reject(table, at, error.message)

    def _day(self, text: str) -> date | None:
        key = code_key(text)
        return None if key in self._missing or no_value(key) else self._read_date(text)

    def _end(self, at: int) -> date | None:
        """The day of the event or, without one, of the last contact. An event's own date also says that it happened."""
        last_contact = self._day(self._table.cell(DATE, at))
        if not self._mapping.event_date_column:
            return last_contact
        event_day = self._day(self._table.cell(EVENT_DATE, at))
        stated = self._read_event(self._events[at])
        if stated and event_day is None:
            raise InvalidInput("There is an event, but no date for it. Fill in the date.")
        if stated is False and event_day is not None:
            raise InvalidInput("The row says that there was no event, but gives a date for one.")
        if stated is None and (event_day or last_contact):
            self._events[at] = "event" if event_day else "censored"
        return event_day or last_contact

    def _time(self, at: int, end: date) -> float:
        participant = self._table.cell("participant", at)
        if self._since is not None:
            return self._since(participant, end)
        texts = self._starts.get(fold(participant)) or {self._table.cell(START, at)}
        starts = [day for day in set(map(self._day, texts)) if day is not None]
        if len(starts) != 1:
            raise InvalidInput(f"A date needs one day on which follow-up began, and the file gives {len(starts)}.")
        return time_between(starts[0], end, self._unit)


def _drop_outgrown(table: Table, mapping: FieldMapping) -> None:
    """A visit adds nothing once a later one extends it. Rows that contradict each other stay, to be reported."""
    times, events = table.column("outcome"), table.column(HAD_EVENT)
    visits: dict[str, list[int]] = defaultdict(list)
    for at, participant in enumerate(table.column("participant")):
        if participant and times[at]:
            visits[fold(participant)].append(at)
    repeated = [rows for rows in visits.values() if len(rows) > 1]
    if not repeated:
        return
    read_time, read_event = NumberReader(mapping, times, semicolons=table.semicolons), event_reader(mapping)
    for rows in repeated:
        try:
            found = {at: Measured(read_time(times[at]), read_event(events[at])) for at in rows}
        except InvalidInput:
            continue  # Reported when the columns are read.
        latest = max(found.values(), key=lambda measured: measured.value or 0)
        for at, measured in found.items():
            if latest.extends(measured) and (measured.value or 0) >= 0:
                _blank(table, at)
