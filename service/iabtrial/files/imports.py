"""Importing treatments and outcomes from a file: all or nothing, and safe to repeat."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace

from iabtrial.domain.lookalikes import lookalike_key
from iabtrial.domain.participant import Participant
from iabtrial.domain.roles import Actor, Permission
from iabtrial.domain.values import parse
from iabtrial.errors import Conflict, IabtrialError, InvalidInput, NotFound
from iabtrial.files.cells import OutcomeReader, SuspectedCode
from iabtrial.files.fhir import ANY_VALUE, follows
from iabtrial.files.files import Note
from iabtrial.files.mapping import Columns, FieldMapping
from iabtrial.files.reader import read_table
from iabtrial.files.rows import Entry, Problem, Row, Table, collect
from iabtrial.messages.base import Reasoned
from iabtrial.messages.imports import ImportChange, ImportProblem, ImportResult
from iabtrial.store.database import Database
from iabtrial.trials.disclosure import Comparison, import_reply
from iabtrial.trials.history import CORRECTIONS, reasoned_changes
from iabtrial.trials.recording import Applied, Record, record_many
from iabtrial.trials.transaction import TrialTransaction, reading

_VALUES = ("treatment", "outcome")

Planned = tuple[Record, int, int]
"""A record, and the lines of its treatment and its outcome."""


@dataclass
class _Plan:
    unit: str
    notes: list[str]
    problems: list[Problem]
    planned: list[Planned] = field(default_factory=list)
    blank: int = 0
    refusals: list[Problem] = field(default_factory=list)
    """Problems that come of what is recorded. They, and the notes below, are kept apart for the disclosure gate."""
    differences: list[str] = field(default_factory=list)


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
    plan = _plan(database, actor, trial_id, data, mapping, reason)
    records = [record for record, _, _ in plan.planned]
    results = record_many(database, actor, trial_id, records, dry_run=dry_run or bool(plan.problems or plan.refusals))
    changes, kinds = [], Counter[str]()
    while results:  # Each result is dropped as it is described, which halves the memory at the peak.
        result, (record, treatment_line, outcome_line) = results.pop(), plan.planned.pop()
        if isinstance(result, Applied):
            kinds[result.kind] += 1
            if result.kind != "unchanged":
                same_outcome = result.before.outcome == result.after.outcome
                changes.append(_change(treatment_line if same_outcome else outcome_line, result))
        elif "trial_status" in result.details:
            raise result
        elif isinstance(result, Conflict) and "revision" in result.details:
            plan.refusals.append(Problem(outcome_line, record.participant_id, result.message))
        else:
            plan.problems.append(Problem(outcome_line, record.participant_id, _explain(result, record)))
    whole = ImportResult(
        saved=not (dry_run or plan.problems or plan.refusals),
        recorded=kinds["recorded"],
        corrected=kinds["corrected"],
        unchanged=kinds["unchanged"],
        blank=plan.blank,
        unit=plan.unit,
        changes=changes[::-1],
        problems=[ImportProblem(**each._asdict()) for each in plan.problems],
        notes=plan.notes,
    )
    refusals = [ImportProblem(**each._asdict()) for each in plan.refusals]
    return import_reply(database, actor, trial_id, Comparison(whole, refusals, plan.differences))


def _plan(
    database: Database, actor: Actor, trial_id: str, data: bytes, mapping: FieldMapping, reason: str | None
) -> _Plan:
    actor.require(Permission.ENROL, trial_id)
    notes: list[str] = []
    table = read_table(data, Columns(mapping), notes.append)
    for found, absent in (_VALUES, _VALUES[::-1]):
        if table.rows and absent not in table.roles and not getattr(mapping, f"{found}_column"):
            notes.append(f"Only {found}s were read. If the file has {absent}s too, set the option {absent}_column.")
    with reading(database, actor, Permission.ENROL, trial_id) as transaction:
        history = _History(transaction)
        _unify_spellings(table, history)
        entries, problems = collect(table, mapping, transaction.trial.design.arms, history.has_outcome)
        if not entries and not problems and table.unit != "entry":
            raise InvalidInput("The file has no participants with data.")
        plan = _Plan(table.unit, notes, problems)
        history.prepare(entry.participant_id for entry in entries)
        faulty = {problem.participant_id for problem in problems}
        for entry in entries:
            if entry.participant_id in faulty:
                continue
            line = entry.lines.get("outcome") or entry.lines.get("treatment") or entry.line
            own = next((row.cells["reason"] for row in entry.rows if {"reason", "outcome"} <= row.cells.keys()), None)
            record = Record(entry.participant_id, entry.treatment, entry.outcome, reason=own)
            if any("retract" in row.cells for row in entry.rows):
                record = _with_retraction(record, entry, history, mapping, plan.differences.append)
            elif entry.treatment is None and entry.outcome is None:
                plan.blank += 1
                continue
            if message := history.undoes(record, reason) or (not reason and history.oversteps(record)):
                plan.refusals.append(Problem(line, entry.participant_id, message))
                continue
            if reason:
                record = replace(record, reason=f"{record.reason}: {reason}" if record.reason else reason)
            plan.planned.append((record, entry.lines.get("treatment", line), line))
    return plan


class _History:
    """The corrections made so far. Sending an old file again must not undo one.

    They are kept by sequence number, since a file may spell an ID in another way. No message quotes a recorded value.
    """

    def __init__(self, transaction: TrialTransaction) -> None:
        self._transaction = transaction
        self._replaced: dict[int, set[tuple[str, object]]] = defaultdict(set)
        self._reasons: dict[int, dict[int, str]] = defaultdict(dict)  # By revision.
        for kinds in (CORRECTIONS, ("recorded",)):
            for change in reasoned_changes(transaction.connection, transaction.trial.id, kinds):
                key, before, after = change["sequence"], change["before"], change["after"]
                self._reasons[key][after["revision"]] = change["reason"]
                if kinds == CORRECTIONS:
                    self._replaced[key] |= {(name, before[name]) for name in _VALUES if before[name] != after[name]}

    def prepare(self, participant_ids: Iterable[str]) -> None:
        """Once anyone has a history, every row's participant is looked up, so fetch them together."""
        if self._reasons:
            self._transaction.preload(participant_ids)

    def current(self, participant_id: str) -> Participant | None:
        with suppress(NotFound):
            return self._transaction.participant(participant_id)
        return None

    def has_outcome(self, row: Row, outcome: float) -> bool:
        participant = self.current(row.cells["participant"])
        return participant is not None and participant.outcome == outcome

    def has_used(self, participant: Participant, reason: str) -> bool:
        """A change made by a FHIR Observation in an import with a reason has both, joined by a colon."""
        used = self._reasons.get(participant.sequence, {}).values()
        return any(each == reason or each.startswith(f"{reason}: ") or each.endswith(f": {reason}") for each in used)

    def oversteps(self, record: Record) -> str | None:
        """An amended Observation is a reason to change the outcome, but not the treatment beside it."""
        participant = self.current(record.participant_id) if record.reason and record.treatment else None
        if participant is None or participant.treatment in (None, record.treatment):
            return None
        who = f"Participant {participant.participant_id!r}"
        return f"{who} already has another treatment. To correct that, give a reason."

    def undoes(self, record: Record, given: str | None) -> str | None:
        """Why the record is refused, if it is older than what is recorded and nobody has `given` a new reason."""
        participant = self.current(record.participant_id) if self._reasons else None
        if participant is None or participant.sequence not in self._reasons:
            return None
        if given and not self.has_used(participant, given):
            return None
        reasons = self._reasons[participant.sequence]
        later = follows(record.reason or "", reasons[max(reasons)].partition(": ")[0])
        for name in _VALUES:
            value = getattr(record, name)
            if value == getattr(participant, name) or (value is None and name not in record.retract):
                continue
            who, fix = (
                f"Participant {participant.participant_id!r}",
                "Update the file or, to go back, give a new reason.",
            )
            if name == "outcome" and later is not None:
                return None if later else f"{who} has their outcome from a later version of this Observation. {fix}"
            if (name, value) in self._replaced[participant.sequence]:
                had = f"no {name}" if value is None else f"this {name}"
                return f"{who} had {had}, but that was corrected since. {fix}"
        return None


def _unify_spellings(table: Table, history: _History) -> None:
    """Give one ID to rows that name one participant in different ways, so that their values have to agree."""
    spellings: dict[str, set[str]] = defaultdict(set)
    for typed in {row.cells["participant"] for row in table.rows if "participant" in row.cells}:
        spellings[lookalike_key(typed)].add(typed)
    doubled = {typed for group in spellings.values() if len(group) > 1 for typed in group}
    for row in table.rows:
        typed = row.cells.get("participant", "")
        if typed in doubled and (participant := history.current(typed)):
            row.cells["participant"] = participant.participant_id


def _with_retraction(record: Record, entry: Entry, history: _History, mapping: FieldMapping, note: Note) -> Record:
    """An Observation entered in error takes back its own value, once, and never a different one."""
    participant = history.current(entry.participant_id)
    if participant is None or participant.outcome in (None, entry.outcome):
        return record
    for cells in (row.cells for row in entry.rows if "retract" in row.cells):
        text = cells["retract"]
        if (text == ANY_VALUE or _means(text, mapping) == participant.outcome) and not history.has_used(
            participant, cells["reason"]
        ):
            record = replace(record, reason=cells["reason"], revision=participant.revision)
            return record if entry.outcome is not None else replace(record, retract=("outcome",))
    if entry.outcome is None:
        note(f"{entry.participant_id!r} keeps their outcome, which is not the one that was entered in error.")
    return record


def _means(text: str, mapping: FieldMapping) -> float | None:
    try:
        return OutcomeReader(mapping, ())(text)
    except SuspectedCode as suspected:
        return suspected.value
    except InvalidInput:
        return None  # A value that cannot be read was never recorded.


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
