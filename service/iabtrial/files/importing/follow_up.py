"""What an import does for a trial whose outcome is a time to an event."""

from datetime import date

from iabtrial.domain.design.due_dates import day_of
from iabtrial.domain.design.spec import Design
from iabtrial.errors import InvalidInput, NotFound, mentioning
from iabtrial.files.reading.events import follow_up_roles, refuse_time_options, settle_events
from iabtrial.files.reading.participants import Participants
from iabtrial.files.reading.times import prepare_times
from iabtrial.files.tables.mapping import DATE, HAD_EVENT, FieldMapping
from iabtrial.files.tables.rows import Table
from iabtrial.outcomes.measured import time_since_assignment
from iabtrial.store.tables.base import timestamp
from iabtrial.trials.transaction import TrialTransaction


def time_columns(design: Design, mapping: FieldMapping) -> tuple[dict[str, str], list[str]]:
    """The further columns to look for, by role, and the roles that a file may lack."""
    if design.outcome_kind.time_unit is None:
        refuse_time_options(mapping, "This trial has another kind of outcome.")
        return {}, []
    usual = {HAD_EVENT: "event", DATE: "date"}
    named = follow_up_roles(mapping)
    unnamed = {role: name for role, name in usual.items() if role not in named and name not in named.values()}
    return unnamed | named, list(unnamed)


def prepare(table: Table, mapping: FieldMapping, transaction: TrialTransaction) -> None:
    unit = transaction.trial.design.outcome_kind.time_unit
    if unit is None:
        return
    today = day_of(timestamp())

    def since_assignment(participant_id: str, end: date) -> float:
        try:
            assigned = day_of(transaction.participant(participant_id).assigned_at)
        except NotFound:
            return 0.0  # The import goes on to refuse the ID, and says why.
        return time_since_assignment(assigned, end, unit, today)

    transaction.preload(filter(None, table.column("participant")))
    prepare_times(table, mapping, unit, since_assignment)
    if HAD_EVENT not in table.roles and any(table.column("outcome")):
        message = "The file has times, but no column 'event' to say how they ended. "
        raise InvalidInput(message + mentioning("Set the option {event_column}."), field="event_column")


def events_by_id(people: Participants, mapping: FieldMapping, design: Design) -> dict[str, bool]:
    """For each participant who has a time, by their ID in the file. Faults join the people's problems."""
    if design.outcome_kind.time_unit is None:
        return {}
    events = settle_events(people, mapping).tolist()
    has_time = people.settled["outcome"].given
    return {people.name(person): event for person, event in enumerate(events) if has_time[person]}
