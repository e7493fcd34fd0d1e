"""A whole trial from a file: our own exports, or any table with the columns assigned, received and outcome."""

import math
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from iabtrial.domain.values import parse
from iabtrial.errors import InvalidInput
from iabtrial.files.cells import code_key, no_value
from iabtrial.files.files import UNDECODED, Note, log_note, read_bytes
from iabtrial.files.mapping import Columns, FieldMapping, listed, name_key
from iabtrial.files.reader import read_table
from iabtrial.files.rows import Entry, Problem, Row, Table, collect, refuse
from iabtrial.stats.data import MAX_ARMS, OFF_PROTOCOL, UNKNOWN, Floats, TrialData
from iabtrial.text import choose, fold

_ROUNDING = 0.011  # Three probabilities of 0.33 still count as summing to 1.
_STATUSES = ("missing", "withdrawn", "in_error")


def read_trial(
    path: Path | str, *, control: str | None = None, any_control: bool = False, note: Note = log_note, **options: Any
) -> TrialData:
    """Read a trial. `options` are the fields of `FieldMapping`.

    The control is `control`, else the arm of the first `p_<arm>` column, else an arm named control, else, with
    `any_control`, the first arm in the file.
    """
    mapping = parse(FieldMapping, options)
    table = read_table(read_bytes(path), Columns(mapping, whole_trial=True), note)
    return trial_from_table(table, mapping, control=control, any_control=any_control, note=note)


def trial_from_table(
    table: Table, mapping: FieldMapping, *, control: str | None = None, any_control: bool = False, note: Note = log_note
) -> TrialData:
    arms, probability_roles = _find_arms(table, mapping, control)
    if "participant" in table.roles and not any("participant" in row.cells for row in table.rows):
        note("The participant IDs are all blank, so each row counts as one participant.")
        table.roles.remove("participant")
    entries, problems = collect(table, mapping, arms, _as_exported if table.exported else None)
    reported = {problem.participant_id for problem in problems}
    for entry in entries:
        has_values = entry.treatment is not None or entry.outcome is not None
        if entry.assigned not in arms and (has_values or entry.assigned) and entry.participant_id not in reported:
            problems.append(Problem(entry.line, entry.participant_id, _no_arm(entry)))
    if problems:
        raise refuse(sorted(problems, key=lambda problem: problem.line), table.unit)
    if not any(entry.assigned for entry in entries):
        raise InvalidInput("The file has no participant with an assigned arm.")
    if len(arms) < 2:
        raise InvalidInput(f"A trial needs at least two arms. The file assigns participants to: {listed(arms)}.")
    assigned = _in_sequence([entry for entry in entries if entry.assigned], note)
    if len(assigned) < len(entries):
        note(f"{len(entries) - len(assigned):,} participant(s) with no arm, treatment or outcome were left out.")
    if repeats := sum(sum("outcome" in row.cells for row in entry.rows) > 1 for entry in assigned):
        note(f"{repeats:,} participant(s) have an outcome in several rows. Each counts once.")
    sizes = Counter(entry.assigned for entry in assigned)
    for entry in assigned if not probability_roles else ():
        if sizes[entry.assigned] == 1:
            note(f"Only {table.unit} {entry.line} has the arm {entry.assigned!r}. Check for a typo or a row of totals.")

    first = _control(arms, control, bool(probability_roles), any_control)
    if control is None and fold(first) != "control" and "control" in map(fold, arms):
        note(f"The control is {first!r}, whose p_ column comes first. To choose another, give --control.")
    arms = [first, *(arm for arm in arms if arm != first)]
    index = {name: number for number, name in enumerate([*arms, OFF_PROTOCOL])} | {None: UNKNOWN}
    roles = [probability_roles[arm] for arm in arms] if probability_roles else []
    return TrialData(
        arms=tuple(arms),
        assigned=np.array([index[entry.assigned] for entry in assigned], dtype=np.int64),
        received=np.array([index[entry.treatment] for entry in assigned], dtype=np.int64),
        outcome=np.array([math.nan if entry.outcome is None else entry.outcome for entry in assigned]),
        probabilities=_probabilities(assigned, arms, roles, table.unit) if roles else None,
        status=np.array([_status(entry) for entry in assigned], dtype=np.str_) if "status" in table.roles else None,
    )


def _as_exported(row: Row, outcome: float) -> bool:
    """Whether the row's status allows an outcome. If not, someone typed it into the export afterwards."""
    status = fold(row.cells.get("status", "missing"))
    return status != "missing" and not (status == "pending" and "treatment" in row.cells)


def _cell(entry: Entry, role: str) -> str:
    for row in entry.rows:
        if role in row.cells:
            return row.cells[role]
    return ""


def _find_arms(table: Table, mapping: FieldMapping, control: str | None) -> tuple[list[str], dict[str, str]]:
    """The arms, and the role of each arm's probability column if the file has them."""
    if not table.rows and not table.problems:
        raise InvalidInput("The file has a header but no participants.")
    codes = {code_key(code): arm for code, arm in mapping.treatment_codes.items()}
    columns = {role[2:]: role for role in table.roles if role.startswith("p_")}
    declared = {fold(name) for name in (*columns, *codes.values(), control) if name}
    missing = set(map(code_key, mapping.missing_codes))
    seen: dict[str, str] = {}
    for text in dict.fromkeys(row.cells["assigned"] for row in table.rows if "assigned" in row.cells):
        name = codes.get(code_key(text), str(text))
        if fold(name) in declared:
            seen.setdefault(fold(name), name)
        elif not (code_key(name) in missing or no_value(code_key(name)) or UNDECODED.search(name)):
            seen.setdefault(code_key(name), name)
    arms = [name for key, name in seen.items() if key != OFF_PROTOCOL]
    if len(arms) > MAX_ARMS:
        raise InvalidInput(f"The assigned column has more than {MAX_ARMS} different arms: {listed(arms, 5)}.")

    # R and people respell headers, so p_low.dose is the column of the arm "low dose".
    spelled = {name_key(arm): arm for arm in arms if not any(fold(name) == fold(arm) for name in columns)}
    exact = {fold(arm): arm for arm in arms}
    roles = {exact.get(fold(name)) or spelled.get(name_key(name), name): role for name, role in columns.items()}
    if not roles.keys() & arms:
        return arms, {}  # A column such as p_value is about something else.
    if absent := [arm for arm in arms if arm not in roles]:
        raise InvalidInput(f"The file has allocation probabilities, but no column 'p_{absent[0]}' for {absent[0]!r}.")
    return list(roles), roles


def _no_arm(entry: Entry) -> str:
    if text := _cell(entry, "assigned"):
        return (
            f"{text!r} is not an assigned arm, yet the row has data. Fill in the arm or remove the row. "
            f"If an arm really has that name, set the option treatment_codes to {text}={text}."
        )
    return "The assigned arm is blank. Fill it in, or remove the row if it holds totals or notes."


def _control(arms: list[str], control: str | None, from_columns: bool, any_control: bool) -> str:
    if control is not None:
        return choose(control, arms, "control arm", field="control")
    named = [arm for arm in arms if fold(arm) == "control"]
    if named and not from_columns:
        return named[0]
    if from_columns or any_control:
        return arms[0]
    raise InvalidInput(f"Name the control arm with --control. The arms are {listed(arms)}.", field="control")


def _in_sequence(entries: list[Entry], note: Note) -> list[Entry]:
    """Enrolment order, even after someone has sorted the export by another column."""
    texts = [_cell(entry, "sequence") for entry in entries]
    try:
        order = {float(text.replace(",", ".")): entry for text, entry in zip(texts, entries, strict=True)}
    except ValueError:
        order = {}
    if len(order) == len(entries):
        return [order[number] for number in sorted(order)]
    if any(texts):
        note("The sequence column does not give each participant a number of their own, so rows keep the file's order.")
    return entries


def _status(entry: Entry) -> str:
    if (status := fold(_cell(entry, "status")).replace(" ", "_")) in _STATUSES:
        return status
    return "pending" if entry.treatment is None or entry.outcome is None else "complete"


def _probabilities(entries: list[Entry], arms: list[str], roles: list[str], unit: str) -> Floats:
    rows, problems = [], []
    for entry in entries:
        texts = [_cell(entry, role) for role in roles]
        try:
            row = [float(text.replace(",", ".").removesuffix("%")) / (100 if "%" in text else 1) for text in texts]
        except ValueError:
            row = [math.nan]
        total = sum(row)
        if not (abs(total - 1) <= _ROUNDING and min(row) >= 0):
            cells = ", ".join(f"{role} {text!r}" for role, text in zip(roles, texts, strict=True))
            message = f"Allocation probabilities must be numbers from 0 to 1 that sum to 1, not: {cells}."
            problems.append(Problem(entry.line, entry.participant_id, message))
        elif row[arms.index(entry.assigned or "")] == 0:
            message = f"The assigned arm {entry.assigned!r} has probability 0."
            problems.append(Problem(entry.line, entry.participant_id, message))
        else:
            rows.append(row if abs(total - 1) < 1e-9 else [value / total for value in row])
    if problems:
        raise refuse(sorted(problems, key=lambda problem: problem.line), unit)
    return np.array(rows)
