"""A time to an event in a table: its columns, dates as times, and the latest of several visits.

The time has the outcome's role, and a further column says whether it ended in the event.
"""

from collections import defaultdict
from collections.abc import Callable
from datetime import date
from functools import cache, partial
from typing import NamedTuple

from iabtrial.errors import InvalidInput, mentioning
from iabtrial.files.tables.cells import NO_WORDS, YES_WORDS, Exact, NumberReader, code_key, no_value
from iabtrial.files.tables.dates import looks_like_date, read_date
from iabtrial.files.tables.mapping import DATE, EVENT_DATE, HAD_EVENT, START, TIME_OPTIONS, FieldMapping, name_key
from iabtrial.files.tables.rows import RowProblem, Table
from iabtrial.outcomes.measured import Measured, TimeUnit, time_between
from iabtrial.text import fold, typed_number

_EVENT_WORDS = dict.fromkeys(("1", "event", *YES_WORDS), True) | dict.fromkeys(("0", "censored", *NO_WORDS), False)
SinceAssignment = Callable[[str, date], float]
"""Gives the time from a participant's randomisation to a day."""

_UNITS = {
    "minutes": ("min", "minute", "minutes"),
    "hours": ("h", "hour", "hours"),
    "days": ("d", "day", "days"),
    "weeks": ("wk", "week", "weeks"),
    "months": ("mo", "month", "months"),
    "years": ("a", "year", "years"),
}
"""The spellings of each unit of time. The first is its UCUM code."""


class FollowUpReader(NamedTuple):
    """Says that a table's outcomes are times, and how to count them."""

    unit: TimeUnit | None
    """None for a file that is analysed with no design."""
    since_assignment: SinceAssignment | None = None
    """None if only the file can say when follow-up began."""


def refuse_time_options(mapping: FieldMapping, why: str) -> None:
    for name in TIME_OPTIONS:
        if getattr(mapping, name):
            raise InvalidInput(
                mentioning("The option {given} is for a time to an event. ", given=name) + why, field=name
            )


def follow_up_roles(mapping: FieldMapping) -> dict[str, str]:
    """The columns of event status and of dates that the options name, by role."""
    name = mapping.event_column or ""
    if name_key(name).startswith(("cnsr", "censor")) and not mapping.event_codes:
        raise InvalidInput(
            f"By its name, {name!r} is 1 where there was no event. Give a column that is 1 for the event, "
            + mentioning("or set the option {event_codes} to 0=1 and 1=0."),
            field="event_column",
        )
    named = {
        HAD_EVENT: mapping.event_column,
        DATE: mapping.date_column,
        EVENT_DATE: mapping.event_date_column,
        START: mapping.start_column,
    }
    return {role: column for role, column in named.items() if column}


def event_reader(mapping: FieldMapping) -> Callable[[str], bool | None]:
    """A function that reads whether a time ended in the event, or None for no answer."""
    meanings: dict[str, bool | None] = dict(_EVENT_WORDS)
    meanings |= dict.fromkeys(map(code_key, mapping.missing_codes))
    for code, meaning in mapping.event_codes.items():
        if code_key(meaning) not in _EVENT_WORDS:
            message = f" gives {code!r} the meaning {meaning!r}. Give 1 for the event, or 0."
            raise InvalidInput(mentioning("{event_codes}") + message, field="event_codes")
        meanings[code_key(code)] = _EVENT_WORDS[code_key(meaning)]

    def read(text: str) -> bool | None:
        key = code_key(text)
        if key not in meanings and not no_value(key):
            raise InvalidInput(
                f"The event {text[:60]!r} is unclear. Write 1 for the event, or 0 for event-free so far. "
                + mentioning("If it is a code, set the option {event_codes}.")
            )
        return meanings.get(key)

    return read


def ucum_code(unit: TimeUnit) -> str:
    return _UNITS[unit][0]


def prepare_times(table: Table, mapping: FieldMapping, follow_up: FollowUpReader) -> None:
    """Put the times in the outcome's column. A row with a fault is blanked, and added to the table's problems."""
    if mapping.date_column or mapping.event_date_column or (DATE in table.roles and "outcome" not in table.roles):
        _Dates(table, mapping, follow_up.unit or "days", follow_up.since_assignment).convert()
    elif mapping.start_column:
        raise InvalidInput(
            mentioning("{start_column} goes with dates. Set the option {date_column} too."), field="start_column"
        )
    else:
        _check_times(table, follow_up.unit)
    if HAD_EVENT not in table.roles and any(table.column("outcome")):
        message = "The file has times, but no column 'event' to say how they ended. "
        raise InvalidInput(message + mentioning("Set the option {event_column}."), field="event_column")
    if not (mapping.outcome_event or mapping.outcome_instance):
        _drop_earlier_visits(table, mapping)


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
    """Turns a table's dates into times."""

    def __init__(self, table: Table, mapping: FieldMapping, unit: TimeUnit, since: SinceAssignment | None) -> None:
        if since is None and not mapping.start_column:
            message = mentioning(
                "Dates need the day of randomisation too. Name its column in the option {start_column}."
            )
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
            raise InvalidInput(f"The file gives this participant {len(starts)} start dates. Give exactly one.")
        return time_between(starts[0], end, self._unit)


def _drop_earlier_visits(table: Table, mapping: FieldMapping) -> None:
    """Blank each visit whose follow-up a later one extends. Rows that contradict each other stay, to be reported."""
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
