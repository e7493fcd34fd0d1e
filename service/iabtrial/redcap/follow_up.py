"""A time to an event in a REDCap record, by the rules of a file import."""

import re
from contextlib import suppress
from datetime import date

from iabtrial.domain.design.due_dates import day_of
from iabtrial.errors import InvalidInput, renamed
from iabtrial.files.reading.events import event_reader, settle_events
from iabtrial.files.reading.participants import read_people
from iabtrial.files.reading.times import prepare_times
from iabtrial.files.tables.cells import Exact, code_key
from iabtrial.files.tables.mapping import DATE, HAD_EVENT, FieldMapping
from iabtrial.files.tables.rows import Table
from iabtrial.outcomes.measured import Measured, TimeUnit, time_since_assignment
from iabtrial.redcap.api import ApiRow
from iabtrial.redcap.config import Outcome
from iabtrial.redcap.exports import EVENT, INSTANCE
from iabtrial.redcap.project_map import ProjectMap
from iabtrial.store.tables.base import timestamp
from iabtrial.trials.transaction import TrialTransaction


def events_by_label(labels: dict[str, str]) -> dict[str, bool]:
    """The choices whose labels say yes or no. A code says nothing, since 1 may as well be alive as dead."""
    read, codes = event_reader(FieldMapping()), {}
    for code, label in labels.items():
        with suppress(InvalidInput):
            meaning = read(label)
            if meaning is not None:
                codes[code] = meaning
    return codes


def read_follow_up(
    transaction: TrialTransaction, plan: ProjectMap, unit: TimeUnit, place: Outcome, rows: list[ApiRow]
) -> tuple[Measured, ApiRow] | None:
    """The record's longest follow-up, and the row that has it."""
    if place.event_field is None:
        raise InvalidInput("The trial's outcome is now a time to an event. Give the connection outcome.event_field.")
    rows = [row for row in rows if place.event in (None, row.get(EVENT))]
    if not rows:
        return None
    today = day_of(timestamp())
    participant = transaction.find(rows[0][plan.id_field])
    assigned = today if participant is None else day_of(participant.assigned_at)

    def since_assignment(record: str, end: date) -> float:
        return time_since_assignment(assigned, end, unit, today)

    mapping = FieldMapping.model_construct(
        outcome_instance=place.instance,
        outcome_codes=place.codes,
        event_codes={code: str(int(happened)) for code, happened in place.event_codes.items()},
        missing_codes=[*plan.missing_codes, *place.missing_codes],
        decimal=place.decimal,
    )
    table = _table(plan, place, place.event_field, rows)
    prepare_times(table, mapping, unit, since_assignment)
    # REDCap has its own missing-data codes, and 999 days is a time like any other.
    people = read_people(table, mapping, transaction.trial.design.arms, lambda row, time: time == 999)
    events = settle_events(people, mapping)
    if people.problems:
        raise InvalidInput(as_settings(people.problems[0].message, "outcome"))
    times = people.settled["outcome"]
    if not times.given[0]:
        return None
    return Measured(times.values[0], bool(events[0])), rows[times.rows[0]]


def is_lost(plan: ProjectMap, place: Outcome, row: ApiRow) -> bool:
    """Whether a missing-data code stands in place of a time."""
    codes = set(map(code_key, [*plan.missing_codes, *place.missing_codes]))
    return place.event in (None, row.get(EVENT)) and code_key(row[place.field].strip()) in codes


def _table(plan: ProjectMap, place: Outcome, event_field: str, rows: list[ApiRow]) -> Table:
    role = DATE if plan.dated_outcome else "outcome"
    table = Table(["participant", role, HAD_EVENT], unit="row")
    for number, row in enumerate(rows, 1):
        text = row[place.field].strip()
        if plan.numeric_outcome and re.fullmatch(r"[+-]?\d*[.,]\d+", text):
            text = Exact(text.replace(",", "."))
        cells = {"participant": row[plan.id_field], "instance": row.get(INSTANCE, "")}
        table.add(number, cells | {role: text, HAD_EVENT: row[event_field].strip()})
    return table


def as_settings(message: str, role: str) -> str:
    """A file reader's message, with the connection's name for each option: `outcome.codes` for `outcome_codes`."""
    return renamed(message, lambda option: f"{role}.{option.removeprefix(f'{role}_')}")
