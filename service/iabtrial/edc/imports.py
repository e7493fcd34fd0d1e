"""Importing treatments and outcomes from a file: all or nothing, and safe to repeat."""

from collections import Counter, defaultdict
from contextlib import suppress
from dataclasses import replace

from iabtrial.edc.cells import OutcomeReader
from iabtrial.edc.fhir import ANY_VALUE
from iabtrial.edc.files import Note
from iabtrial.edc.mapping import Columns, FieldMapping
from iabtrial.edc.reader import read_table
from iabtrial.edc.rows import Entry, Problem, collect
from iabtrial.errors import IabtrialError, InvalidInput, NotFound
from iabtrial.store.database import Database
from iabtrial.text import fold
from iabtrial.trials.access import Actor, Permission
from iabtrial.trials.history import CORRECTIONS, reasoned_changes
from iabtrial.trials.import_result import ImportChange, ImportProblem, ImportResult
from iabtrial.trials.messages import Reasoned
from iabtrial.trials.participant import Participant
from iabtrial.trials.recording import Applied, Record, record_many
from iabtrial.trials.transaction import TrialTransaction, reading
from iabtrial.trials.values import parse

_VALUES = ("treatment", "outcome")

Planned = tuple[Record, int, int]
"""A record, and the lines of its treatment and its outcome."""


def import_file(
    database: Database,
    actor: Actor,
    trial_id: str,
    data: bytes,
    mapping: FieldMapping | None = None,
    *,
    dry_run: bool = False,
    reason: str | None = None,
) -> ImportResult:
    """Record a file's values. Those that differ from recorded ones are corrections, and need a `reason`.

    A file that cannot be read raises InvalidInput. Bad rows are listed in the result, and then nothing is saved.
    """
    mapping = mapping or FieldMapping()
    reason = parse(Reasoned, {"reason": reason}).reason if reason else None
    notes: list[str] = []
    planned, problems, blank, unit = _plan(database, actor, trial_id, data, mapping, reason, notes.append)
    records = [record for record, _, _ in planned]
    results = record_many(database, actor, trial_id, records, dry_run=dry_run or bool(problems))
    changes, kinds = [], Counter[str]()
    while results:  # Each result is dropped as it is described, which halves the memory at the peak.
        result, (record, treatment_line, outcome_line) = results.pop(), planned.pop()
        if isinstance(result, Applied):
            kinds[result.kind] += 1
            if result.kind != "unchanged":
                same_outcome = result.before.outcome == result.after.outcome
                changes.append(_change(treatment_line if same_outcome else outcome_line, result))
        elif "trial_status" in result.details:
            raise result
        else:
            problems.append(Problem(outcome_line, record.participant_id, _explain(result, record)))
    return ImportResult(
        saved=not (dry_run or problems),
        recorded=kinds["recorded"],
        corrected=kinds["corrected"],
        unchanged=kinds["unchanged"],
        blank=blank,
        unit=unit,
        changes=changes[::-1],
        problems=[ImportProblem(**each._asdict()) for each in sorted(problems, key=lambda each: each.line)],
        notes=notes,
    )


def _plan(
    database: Database, actor: Actor, trial_id: str, data: bytes, mapping: FieldMapping, reason: str | None, note: Note
) -> tuple[list[Planned], list[Problem], int, str]:
    """What to record, the problems so far, how many participants have no value, and what a line is."""
    with reading(database, actor, Permission.ENROL, trial_id) as transaction:
        arms = transaction.trial.design.arms
    table = read_table(data, Columns(mapping), note)
    entries, problems = collect(table, mapping, arms)
    if not entries and not problems and table.unit != "entry":
        raise InvalidInput("The file has no participants with data.")
    faulty = {problem.participant_id for problem in problems}
    planned, blank = [], 0
    with reading(database, actor, Permission.ENROL, trial_id) as transaction:
        history = _History(transaction, entries)
        for entry in entries:
            if entry.participant_id in faulty:
                continue
            line = entry.lines.get("outcome") or entry.lines.get("treatment") or entry.line
            own = next((row.cells["reason"] for row in entry.rows if {"reason", "outcome"} <= row.cells.keys()), None)
            record = Record(entry.participant_id, entry.treatment, entry.outcome, reason=reason or own)
            if any("retract" in row.cells for row in entry.rows):
                record = _with_retraction(record, entry, history, mapping, note)
            elif entry.treatment is None and entry.outcome is None:
                blank += 1
                continue
            if message := history.undoes(record):
                problems.append(Problem(line, entry.participant_id, message))
            else:
                planned.append((record, entry.lines.get("treatment", line), line))
    return planned, problems, blank, table.unit


class _History:
    """The corrections made so far. Sending an old file again must not undo one."""

    def __init__(self, transaction: TrialTransaction, entries: list[Entry]) -> None:
        self._transaction = transaction
        self._replaced: dict[str, set[tuple[str, object]]] = defaultdict(set)
        self._reasons: set[tuple[str, str]] = set()
        in_file = {fold(entry.participant_id) for entry in entries}
        for kinds in (CORRECTIONS, ("recorded",)):
            for change in reasoned_changes(transaction.connection, transaction.trial.id, kinds):
                if (key := fold(change["participant_id"])) in in_file:
                    self._reasons.add((key, change["reason"]))
                    before, after = change["before"], change["after"]
                    if kinds == CORRECTIONS:
                        self._replaced[key] |= {(name, before[name]) for name in _VALUES if before[name] != after[name]}
            if not self._replaced:
                break

    def current(self, participant_id: str) -> Participant | None:
        with suppress(NotFound):
            return self._transaction.participant(participant_id)
        return None

    def has_used(self, participant_id: str, reason: str) -> bool:
        return (fold(participant_id), reason) in self._reasons

    def undoes(self, record: Record) -> str | None:
        """Why the record is refused, if it brings back a replaced value without a new reason."""
        replaced = self._replaced.get(fold(record.participant_id))
        if not replaced or (record.reason and not self.has_used(record.participant_id, record.reason)):
            return None
        for name in _VALUES:
            if (value := getattr(record, name)) is not None and (name, value) in replaced:
                participant = self.current(record.participant_id)
                if participant and getattr(participant, name) != value:
                    return (
                        f"Participant {participant.participant_id!r} had the {name} {value!r}, but that was corrected "
                        "since. Update the file or, to bring the old value back, give a new reason."
                    )
        return None


def _with_retraction(record: Record, entry: Entry, history: _History, mapping: FieldMapping, note: Note) -> Record:
    """An Observation entered in error takes back its own value, once, and never a different one."""
    participant = history.current(entry.participant_id)
    if participant is None or participant.outcome in (None, entry.outcome):
        return record
    read = OutcomeReader(mapping, (), exported=True)
    for cells in (row.cells for row in entry.rows if "retract" in row.cells):
        with suppress(InvalidInput):  # A value that cannot be read was never recorded.
            same = cells["retract"] == ANY_VALUE or read(cells["retract"]) == participant.outcome
            if same and not history.has_used(entry.participant_id, cells["reason"]):
                record = replace(record, reason=cells["reason"], revision=participant.revision)
                return record if entry.outcome is not None else replace(record, retract=("outcome",))
    if entry.outcome is None:
        note(f"{entry.participant_id!r} keeps their outcome, which is not the one that was entered in error.")
    return record


def _change(line: int, applied: Applied) -> ImportChange:
    before, after = applied.before, applied.after
    return ImportChange(
        line=line,
        participant_id=after.participant_id,
        kind=applied.kind,
        treatment=after.treatment,
        outcome=after.outcome,
        previous_treatment=before.treatment,
        previous_outcome=before.outcome,
    )


def _explain(error: IabtrialError, record: Record) -> str:
    if isinstance(error, NotFound) and record.participant_id.isdecimal() and record.participant_id[0] != "0":
        return f"{error.message} If the ID has leading zeros, a spreadsheet may have dropped them."
    return error.message
