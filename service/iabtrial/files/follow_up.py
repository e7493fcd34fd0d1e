"""A time to an event in a table. The time has the outcome's role, and a further column says how it ended."""

from collections.abc import Mapping

import numpy as np
from pydantic import field_validator

from iabtrial.domain.values import Name, parse
from iabtrial.errors import InvalidInput
from iabtrial.files.cells import code_key, no_value, number_text
from iabtrial.files.mapping import FieldMapping, name_key
from iabtrial.files.people import People
from iabtrial.stats.data import Bools

HAD_EVENT = "had_event"
"""The role of that column. The role `event` is a visit's name."""

_MEANINGS = dict.fromkeys(("1", "yes", "y", "true", "t", "checked", "event"), True) | dict.fromkeys(
    ("0", "no", "n", "false", "f", "unchecked", "censored"), False
)


class FollowUpMapping(FieldMapping):
    """For a file whose outcome is a time to an event."""

    outcome_column: Name | None = "time"
    event_column: Name

    @field_validator("event_column")
    @classmethod
    def _check_sense(cls, name: str) -> str:
        if name_key(name).startswith(("cnsr", "censor")):
            raise ValueError(
                f"By its name, {name!r} is 1 where there was no event. Give a column that is 1 for the event."
            )
        return name


def trial_mapping(options: Mapping[str, object]) -> FieldMapping:
    """Naming an `event_column` says that the outcome is a time."""
    return parse(FollowUpMapping if "event_column" in options else FieldMapping, options)


def follow_up_roles(mapping: FieldMapping) -> dict[str, str]:
    return {HAD_EVENT: mapping.event_column} if isinstance(mapping, FollowUpMapping) else {}


def read_events(people: People, mapping: FieldMapping) -> Bools | None:
    """Whether each person's time ended in the event. A time and an event that do not fit join their problems."""
    if not isinstance(mapping, FollowUpMapping):
        return None
    missing_codes = set(map(code_key, mapping.missing_codes))

    def read(text: str) -> bool | None:
        key = code_key(text)
        if key in missing_codes or no_value(key):
            return None
        if key not in _MEANINGS:
            raise InvalidInput(
                f"The event {text[:60]!r} is unclear. Write 1 for the event, or 0 for event-free so far."
            )
        return _MEANINGS[key]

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
            people.report(times.rows[person], f"The time {number_text(float(time[person]))} is negative.")
        else:
            people.report(times.rows[person], "There is a time, but the event is blank. Write 1 for the event, or 0.")
    return had_event
