"""A time to an event in a table. The time has the outcome's role, and a further column says how it ended."""

from collections.abc import Callable, Mapping

import numpy as np
from pydantic import model_validator

from iabtrial.errors import InvalidInput, mentioning
from iabtrial.files.reading.participants import Participants
from iabtrial.files.tables.cells import code_key, no_value
from iabtrial.files.tables.mapping import DATE, EVENT_DATE, HAD_EVENT, START, TIME_OPTIONS, FieldMapping, name_key
from iabtrial.outcomes.measured import TimeUnit
from iabtrial.stats.data import Bools
from iabtrial.text import typed_number
from iabtrial.values import Name, parse

_MEANINGS = dict.fromkeys(("1", "yes", "y", "true", "t", "checked", "event"), True) | dict.fromkeys(
    ("0", "no", "n", "false", "f", "unchecked", "censored"), False
)


class FollowUpMapping(FieldMapping):
    """For a whole trial whose outcome is a time to an event."""

    event_column: Name
    time_unit: TimeUnit | None = None
    """The design's, if there is one."""

    @model_validator(mode="before")
    @classmethod
    def _time_by_default(cls, options: dict[str, object]) -> dict[str, object]:
        if options.get("date_column") or options.get("event_date_column"):
            return options
        return {"outcome_column": "time"} | options


def trial_mapping(options: Mapping[str, object]) -> FieldMapping:
    """Naming an `event_column` says that the outcome is a time."""
    if options.get("event_column"):
        return parse(FollowUpMapping, options)
    mapping = parse(FieldMapping, options)
    refuse_time_options(mapping, "An analysis of one needs a horizon.")
    return mapping


def refuse_time_options(mapping: FieldMapping, why: str) -> None:
    for name in TIME_OPTIONS:
        if getattr(mapping, name):
            raise InvalidInput(
                mentioning("The option {given} is for a time to an event. ", given=name) + why, field=name
            )


def follow_up_roles(mapping: FieldMapping) -> dict[str, str]:
    """The columns that the options name, besides the time's."""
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


def read_events(people: Participants, mapping: FieldMapping) -> Bools | None:
    """Whether each person's time ended in the event. A time and an event that do not fit join their problems."""
    if not isinstance(mapping, FollowUpMapping):
        return None
    return settle_events(people, mapping)


def event_reader(mapping: FieldMapping) -> Callable[[str], bool | None]:
    meanings: dict[str, bool | None] = dict(_MEANINGS)
    meanings |= dict.fromkeys(map(code_key, mapping.missing_codes))
    for code, meaning in mapping.event_codes.items():
        if code_key(meaning) not in _MEANINGS:
            message = f" gives {code!r} the meaning {meaning!r}. Give 1 for the event, or 0."
            raise InvalidInput(mentioning("{event_codes}") + message, field="event_codes")
        meanings[code_key(code)] = _MEANINGS[code_key(meaning)]

    def read(text: str) -> bool | None:
        key = code_key(text)
        if key not in meanings and not no_value(key):
            raise InvalidInput(
                f"The event {text[:60]!r} is unclear. Write 1 for the event, or 0 for event-free so far. "
                + mentioning("If it is a code, set the option {event_codes}.")
            )
        return meanings.get(key)

    return read


def settle_events(people: Participants, mapping: FieldMapping) -> Bools:
    read = event_reader(mapping)
    events = people.settle(HAD_EVENT, read, mapping.outcome_event, mapping.outcome_instance)
    times = people.settled["outcome"]
    had_event = events.values.astype(bool)
    time = times.values.astype(float)

    already_reported = {problem.participant_id for problem in people.problems}
    for person in np.flatnonzero((time < 0) | (times.given & ~events.given) | (had_event & ~times.given)).tolist():
        if people.name(person) in already_reported:
            continue
        if not times.given[person]:
            people.report(events.rows[person], "There is an event, but no time for it. Fill in the time.")
        elif time[person] < 0:
            people.report(times.rows[person], f"The time {typed_number(float(time[person]))} is negative.")
        else:
            people.report(times.rows[person], "There is a time, but the event is blank. Write 1 for the event, or 0.")
    _check_pairs(people)
    return had_event


def _check_pairs(people: Participants) -> None:
    """One visit's time must not take its event from another visit."""
    times, events, table = people.settled["outcome"], people.settled[HAD_EVENT], people.table
    for person in np.flatnonzero(times.given & events.given & (times.rows != events.rows)).tolist():
        beside_event = table.cell("outcome", events.rows[person])
        if beside_event not in ("", table.cell("outcome", times.rows[person])):
            people.report(times.rows[person], "The time and the event come from different visits. Fill in both.")
