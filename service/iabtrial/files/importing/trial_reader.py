"""Reading a table by a trial's design: which columns to look for, and what their values mean in that trial."""

from datetime import date

from iabtrial.domain.design.due_dates import day_of
from iabtrial.domain.design.spec import Design
from iabtrial.errors import NotFound
from iabtrial.files.reading.follow_up import FollowUpReader, follow_up_roles, refuse_time_options
from iabtrial.files.reading.participants import IsRecorded, Participants, read_participants
from iabtrial.files.tables.cells import ArmReader, KitReader
from iabtrial.files.tables.columns import Columns
from iabtrial.files.tables.mapping import COVARIATE, DATE, HAD_EVENT, FieldMapping
from iabtrial.files.tables.rows import Table
from iabtrial.outcomes.measured import time_since_assignment
from iabtrial.store.clock import timestamp
from iabtrial.text import choose
from iabtrial.trials.transaction import TrialTransaction

_SKIP = "-"
"""As a covariate's column: do not read it."""


def import_columns(design: Design, mapping: FieldMapping) -> Columns:
    """The columns to look for. A covariate's has its own name, unless that name could be another role's."""
    of_times, may_lack = _time_columns(design, mapping)
    outcome_names = (next(iter(design.outcome_kind.columns)), design.outcome.name)
    others = Columns(mapping, outcome_names=outcome_names, extra=of_times)
    by_name = {name: name for name in design.covariate_specs if not others.may_use(name)}
    named = {}
    for spelling, column in mapping.covariate_columns.items():
        named[choose(spelling, design.covariate_specs, "covariate", field="covariate_columns")] = column
    extra = {COVARIATE + name: column for name, column in (by_name | named).items() if column != _SKIP}
    optional = [COVARIATE + name for name in by_name if name not in named]
    return Columns(mapping, outcome_names=outcome_names, extra=extra | of_times, optional=optional + may_lack)


def _time_columns(design: Design, mapping: FieldMapping) -> tuple[dict[str, str], list[str]]:
    """The further columns that follow-up has, by role, and the roles that a file may lack."""
    if design.outcome_kind.time_unit is None:
        refuse_time_options(mapping, "This trial has another kind of outcome.")
        return {}, []
    usual = {HAD_EVENT: "event", DATE: "date"}
    named = follow_up_roles(mapping)
    unnamed = {role: name for role, name in usual.items() if role not in named and name not in named.values()}
    return unnamed | named, list(unnamed)


def read_for_trial(
    table: Table, mapping: FieldMapping, transaction: TrialTransaction, is_recorded: IsRecorded, *, enrols: bool = False
) -> Participants:
    """The table's treatments and outcomes. With `enrols`, anyone who is not yet a participant is randomised today."""
    trial = transaction.trial
    if trial.design.blinding is None:
        read_arm = ArmReader(mapping, trial.design.arms)
    else:
        read_arm = KitReader(mapping, trial.stock.spelling)
    unit = trial.design.outcome_kind.time_unit
    if unit is None:
        return read_participants(table, mapping, read_arm, None, is_recorded)
    today = day_of(timestamp())

    def since_assignment(participant_id: str, end: date) -> float:
        try:
            assigned = day_of(transaction.participant(participant_id).assigned_at)
        except NotFound:
            if not enrols:
                return 0.0  # The import goes on to refuse the ID, and says why.
            assigned = today
        return time_since_assignment(assigned, end, unit, today)

    transaction.preload(filter(None, table.column("participant")))
    return read_participants(table, mapping, read_arm, FollowUpReader(unit, since_assignment), is_recorded)
