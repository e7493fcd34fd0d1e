"""A whole trial from a file: our own exports, or any table with the columns assigned, received and outcome."""

from collections.abc import Callable, Sequence
from functools import partial
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import NDArray

from iabtrial.errors import InvalidInput
from iabtrial.files.formats.frames import read_frame
from iabtrial.files.formats.reader import read_table
from iabtrial.files.reading.arms import ROUNDING, choose_arm, find_arms, read_probabilities
from iabtrial.files.reading.baseline import WantedColumn, count_corrections, other_columns, read_baseline, trial_columns
from iabtrial.files.reading.follow_up import FollowUpReader, refuse_time_options
from iabtrial.files.reading.look_columns import COLUMNS, read_history
from iabtrial.files.reading.participants import NOWHERE, Participants, name_far_outcomes, read_participants
from iabtrial.files.tables.cells import ArmReader
from iabtrial.files.tables.columns import Columns
from iabtrial.files.tables.decoding import Note, log_note, read_bytes, within_memory
from iabtrial.files.tables.mapping import HAD_EVENT, FieldMapping, listed
from iabtrial.files.tables.rows import MAX_PROBLEMS, Row, RowProblem, Table, refuse
from iabtrial.outcomes.measured import TimeUnit
from iabtrial.stats.data import OFF_PROTOCOL, UNKNOWN, Floats, Ints, LookHistory, TrialData
from iabtrial.text import fold
from iabtrial.values import parse

_STATUSES = ("missing", "withdrawn", "in_error")


class _TrialMapping(FieldMapping):
    time_unit: TimeUnit | None = None
    """The design's, if there is one."""


def read_trial(
    source: Any,
    *,
    control: str | None = None,
    any_control: bool = False,
    baseline: Sequence[WantedColumn] = (),
    screen: bool = False,
    with_history: bool = True,
    note: Note = log_note,
    **options: Any,
) -> TrialData:
    """Read a trial from a path, a DataFrame or a dict of columns.

    `options` are the fields of `FieldMapping`, and `time_unit`. Naming an `event_column` says that outcomes are times.
    The control is `control`, else the arm of the first `p_<arm>` column, else an arm named control, else, with
    `any_control`, the first arm in the file. With `screen`, a file that has no allocation probabilities also gives its
    unused columns, so that the analysis can check whether one predicts the arm. Without `with_history`, an export's
    record of its interim analyses is not read, so it need not be whole.
    """
    mapping = parse(_TrialMapping, options)
    if not mapping.event_column:
        refuse_time_options(mapping, "An analysis of one needs a horizon.")
    elif not (mapping.outcome_column or mapping.date_column or mapping.event_date_column):
        mapping = mapping.model_copy(update={"outcome_column": "time"})
    follow_up = FollowUpReader(mapping.time_unit) if mapping.event_column else None
    with within_memory():
        is_file = isinstance(source, str | PathLike)
        read = partial(read_table, read_bytes(source)) if is_file else partial(read_frame, source)
        table = read(trial_columns(mapping, baseline), note)
        # A second reading would only repeat the notes of the first.
        reread = partial(read, note=lambda message: None) if screen else None
        return trial_from_table(table, mapping, follow_up, control, any_control, baseline, reread, note, with_history)


def trial_from_table(
    table: Table,
    mapping: FieldMapping,
    follow_up: FollowUpReader | None = None,
    control: str | None = None,
    any_control: bool = False,
    baseline: Sequence[WantedColumn] = (),
    reread: Callable[[Columns], Table] | None = None,
    note: Note = log_note,
    with_history: bool = True,
) -> TrialData:
    if not table.lines and not table.problems:
        raise InvalidInput("The file has a header but no participants.")
    arms, probability_roles = find_arms(table, mapping, control, note)
    has_ids = "participant" in table.roles
    if has_ids and not any(table.column("participant")):
        note("The participant IDs are all blank, so each row counts as one participant.")
        table.roles.remove("participant")
    is_recorded = _status_allows_outcome if table.exported else None
    people = read_participants(table, mapping, ArmReader(mapping, arms), follow_up, is_recorded)
    baseline_columns = read_baseline(people, mapping, baseline, note)
    corrections = count_corrections(people)
    _check_assigned(people, arms)
    order = _enrolment_order(people, note)
    _note_repeats(people, note)
    name_far_outcomes(people, mapping, note)
    if not probability_roles:
        _note_lone_arms(people, arms, note)

    first = _control(arms, mapping, control, bool(probability_roles), any_control)
    if not has_ids:
        note(
            "No column of participant IDs was found, so each row counts as one participant. "
            "If there is one, set the option participant_column."
        )
    if control is None and fold(first) != "control" and "control" in map(fold, arms):
        note(f"The control is {first!r}, whose p_ column comes first. To choose another, give --control.")
    arms = [first, *(arm for arm in arms if arm != first)]
    assigned = _arm_numbers(people, "assigned", arms)[order]
    probabilities = None
    if probability_roles:
        probabilities = _probabilities(people, order, assigned, [probability_roles[arm] for arm in arms])
    others = []
    if reread is not None and probabilities is None:
        others = other_columns(people, order, mapping, baseline, reread)
    has_history = set(COLUMNS) <= set(table.roles)
    is_subgroup = has_history and table.is_selection
    return TrialData(
        arms=tuple(arms),
        assigned=assigned,
        received=_arm_numbers(people, "treatment", arms)[order],
        outcome=people.by_role["outcome"].values[order].astype(float),
        probabilities=probabilities,
        status=_statuses(people, times=follow_up is not None)[order] if "status" in table.roles else None,
        history=_history(people, order, arms) if with_history and has_history and not is_subgroup else None,
        is_subgroup=is_subgroup,
        event=None if follow_up is None else people.by_role[HAD_EVENT].values[order].astype(bool),
        baseline=tuple(column.at(order) for column in baseline_columns),
        baseline_corrections=corrections,
        other_columns=tuple(others),
    )


def _history(people: Participants, order: Ints, arms: list[str]) -> LookHistory:
    unit = people.table.unit.capitalize()
    first_looks, notes = map(people.first_cells, COLUMNS)
    rows = [(f"{unit} {people.line(person)}", first_looks[person], notes[person]) for person in order.tolist()]
    return read_history(rows, arms)


def _status_allows_outcome(row: Row, outcome: float) -> bool:
    """Whether an exported row's status allows an outcome. If not, someone typed it into the export afterwards."""
    if HAD_EVENT in row.cells:  # A time so far goes with any status.
        return True
    status = fold(row.cells.get("status", "missing"))
    return status != "missing" and not (status == "pending" and "treatment" in row.cells)


def _check_assigned(people: Participants, arms: list[str]) -> None:
    """Refuse the file unless everyone with data has an arm, and no row has a problem."""
    assigned, treatment, outcome = (people.by_role[role] for role in ("assigned", "treatment", "outcome"))
    has_values = treatment.given | outcome.given
    without_arm = (has_values & ~assigned.given) | (assigned.values == OFF_PROTOCOL)
    if without_arm.any():
        reported = {problem.participant_id for problem in people.problems}
        cells = people.first_cells("assigned")
        for person in np.flatnonzero(without_arm).tolist():
            if people.name(person) not in reported:
                people.report(people.first_rows[person], _no_arm(cells[person][:60]))
    if people.problems:
        raise refuse(people.problems, people.table.unit)
    if not assigned.given.any():
        raise InvalidInput("The file has no participant with an assigned arm.")
    if len(arms) < 2:
        raise InvalidInput(f"A trial needs at least two arms. The file assigns participants to: {listed(arms)}.")


def _no_arm(text: str) -> str:
    if text:
        return (
            f"{text!r} is not an assigned arm, yet the row has data. Fill in the arm or remove the row. "
            f"If an arm really has that name, set the option treatment_codes to {text}={text}."
        )
    return "The assigned arm is blank. Fill it in, or remove the row if it holds totals or notes."


def _enrolment_order(people: Participants, note: Note) -> Ints:
    """The participants who have an arm, in order of enrolment even if the export was sorted by another column."""
    order = np.flatnonzero(people.by_role["assigned"].given)
    if len(order) < len(people):
        note(f"{len(people) - len(order):,} participant(s) with no arm, treatment or outcome were left out.")
    if not any(people.table.column("sequence")):
        return order
    cells = people.first_cells("sequence")
    try:
        numbers = np.array([float(cells[person].replace(",", ".")) for person in order.tolist()])
    except ValueError:
        numbers = np.empty(0)
    if len(np.unique(numbers[np.isfinite(numbers)])) == len(order):
        return order[np.argsort(numbers)]
    note("The sequence column does not give each participant a number of their own, so rows keep the file's order.")
    return order


def _note_repeats(people: Participants, note: Note) -> None:
    filled = np.array(list(map(bool, people.table.column("outcome"))))
    rows_each = np.bincount(people.owners[filled & (people.owners != NOWHERE)])
    repeats = np.count_nonzero(rows_each > 1)
    if repeats:
        note(f"{repeats:,} participant(s) have an outcome in several rows. Each counts once.")


def _note_lone_arms(people: Participants, arms: list[str], note: Note) -> None:
    for arm in arms:
        members = np.flatnonzero(people.by_role["assigned"].values == arm)
        if len(members) == 1:
            where = f"{people.table.unit} {people.line(members[0])}"
            note(f"Only {where} has the arm {arm[:60]!r}. Check for a typo or a row of totals.")


def _control(arms: list[str], mapping: FieldMapping, control: str | None, from_columns: bool, any_control: bool) -> str:
    if control is not None:
        return choose_arm(control, arms, mapping, "control arm", "control")
    named = [arm for arm in arms if fold(arm) == "control"]
    if named and not from_columns:
        return named[0]
    if from_columns or any_control:
        return arms[0]
    raise InvalidInput(f"Name the control arm with --control. The arms are {listed(arms)}.", field="control")


def _arm_numbers(people: Participants, role: str, arms: list[str]) -> Ints:
    numbers = {name: number for number, name in enumerate([*arms, OFF_PROTOCOL])} | {None: UNKNOWN}
    return np.array([numbers[name] for name in people.by_role[role].values.tolist()], dtype=np.int64)


def _statuses(people: Participants, *, times: bool) -> NDArray[np.str_]:
    """Each participant's status. With `times`, someone who has an outcome may still be in follow-up, and pending."""
    cells = people.first_cells("status")
    words = {text: fold(text).replace(" ", "_") for text in set(cells)}
    kept = {text: word for text, word in words.items() if word in _STATUSES or (times and word == "pending")}
    stated = np.array([kept.get(text, "") for text in cells])
    complete = people.by_role["treatment"].given & people.by_role["outcome"].given
    return np.where(stated != "", stated, np.where(complete, "complete", "pending"))


def _probabilities(people: Participants, order: Ints, assigned: Ints, roles: list[str]) -> Floats:
    cells = {role: people.first_cells(role) for role in roles}
    rows = np.column_stack([read_probabilities(texts) for texts in cells.values()])[order]
    totals = rows.clip(-1, 2).sum(axis=1)
    valid = (np.abs(totals - 1) <= ROUNDING) & (rows.min(axis=1) >= 0)
    impossible = rows[np.arange(len(rows)), assigned] == 0
    faulty = np.flatnonzero(~valid | impossible)
    problems = []
    for at in faulty[:MAX_PROBLEMS].tolist():
        person = order[at]
        message = f"The assigned arm {people.by_role['assigned'].values[person][:60]!r} has probability 0."
        if not valid[at]:
            shown = ", ".join(f"{role[:60]} {texts[person][:30]!r}" for role, texts in cells.items())
            message = f"Allocation probabilities must be numbers from 0 to 1 that sum to 1, not: {shown}."
        problems.append(RowProblem(people.line(person), people.name(person), message))
    if problems:
        raise refuse(problems, people.table.unit, count=len(faulty))
    scaled: Floats = rows / np.where(np.abs(totals - 1) < 1e-9, 1, totals)[:, None]
    return scaled
