"""Importing treatments, outcomes and covariates from a file: all or nothing, and safe to repeat."""

from collections import Counter
from dataclasses import dataclass, field, replace

from iabtrial.domain.identifiers import lookalike_key
from iabtrial.domain.roles import Actor, Permission
from iabtrial.errors import Conflict, InvalidInput, NotFound, mentioning
from iabtrial.files.formats.fhir import ANY_VALUE
from iabtrial.files.formats.reader import read_table
from iabtrial.files.importing import covariates as covariate_import
from iabtrial.files.importing.recorded import VALUES, History
from iabtrial.files.importing.trial_reader import import_columns, read_for_trial
from iabtrial.files.reading.participants import ParticipantRows, name_far_outcomes
from iabtrial.files.tables.cells import NumberReader, SuspectedCode
from iabtrial.files.tables.decoding import Note
from iabtrial.files.tables.mapping import FieldMapping
from iabtrial.files.tables.rows import MAX_PROBLEMS, RowProblem, Table
from iabtrial.messages.base import Reasoned
from iabtrial.messages.imports import CovariateChange, ImportChange, ImportProblem, ImportResult
from iabtrial.store.database import Database
from iabtrial.trials.disclosure import ImportComparison, import_reply
from iabtrial.trials.recording import Applied, Record, record_many
from iabtrial.trials.transaction import TrialTransaction, reading
from iabtrial.values import parse

Planned = tuple[Record, int, int]
"""A record, and the lines of its treatment and its outcome."""


@dataclass
class _Plan:
    unit: str
    notes: list[str]
    problems: list[RowProblem]
    planned: list[Planned] = field(default_factory=list)
    blank: int = 0
    corrections: dict[str, covariate_import.Correction] = field(default_factory=dict)
    """Of covariates, by the ID in the file."""
    refusals: list[RowProblem] = field(default_factory=list)
    """Problems that come of what is recorded. They, and the notes below, are kept apart for the disclosure gate."""
    differences: list[str] = field(default_factory=list)

    def correct_covariates(self, transaction: TrialTransaction) -> bool:
        """Ahead of the outcomes, so that a look which they bring sees the covariates too."""
        for participant_id, correction in list(self.corrections.items()):
            try:
                covariate_import.apply(transaction, correction)
            except (InvalidInput, NotFound, Conflict) as error:
                if "trial_status" in error.details:
                    raise
                self.problems.append(RowProblem(correction.change.line, participant_id, error.message))
                del self.corrections[participant_id]
        return not self.problems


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
    only_tries = dry_run or bool(plan.problems or plan.refusals)
    results = record_many(database, actor, trial_id, records, dry_run=only_tries, first=plan.correct_covariates)
    changes, kinds = [], Counter[str]()
    while results:  # Each result is dropped as it is described, which halves the memory at the peak.
        result, (record, treatment_line, outcome_line) = results.pop(), plan.planned.pop()
        if isinstance(result, Applied):
            kinds["corrected" if record.participant_id in plan.corrections else result.kind] += 1
            if result.kind != "unchanged":
                same_outcome = result.before.measured == result.after.measured
                changes.append(_change(treatment_line if same_outcome else outcome_line, result))
        elif "trial_status" in result.details:
            raise result
        elif isinstance(result, Conflict) and "revision" in result.details:
            plan.refusals.append(RowProblem(outcome_line, record.participant_id, result.message))
        else:
            plan.problems.append(RowProblem(outcome_line, record.participant_id, result.message))
    first_problems = sorted(plan.problems, key=lambda problem: problem.line)[:MAX_PROBLEMS]
    whole = ImportResult(
        saved=not (dry_run or plan.problems or plan.refusals),
        recorded=kinds["recorded"] + kinds["marked_missing"],
        corrected=kinds["corrected"],
        unchanged=kinds["unchanged"],
        blank=plan.blank,
        unit=plan.unit,
        changes=changes[::-1],
        covariate_changes=[each.change for each in plan.corrections.values()],
        problems=[ImportProblem(**each._asdict()) for each in first_problems],
        notes=plan.notes,
    )
    refusals = [ImportProblem(**each._asdict()) for each in plan.refusals]
    reply = import_reply(database, actor, trial_id, ImportComparison(whole, refusals, plan.differences))
    count = len(reply.problems) + len(plan.problems) - len(first_problems)
    return reply.model_copy(update={"problems": reply.problems[:MAX_PROBLEMS], "problem_count": count})


def _plan(
    database: Database, actor: Actor, trial_id: str, data: bytes, mapping: FieldMapping, reason: str | None
) -> _Plan:
    with reading(database, actor, Permission.ENROL, trial_id) as transaction:
        columns = import_columns(transaction.trial.design, mapping)
    notes: list[str] = []
    table = read_table(data, columns, notes.append)
    with reading(database, actor, Permission.ENROL, trial_id) as transaction:
        history = History(transaction)
        _unify_spellings(table, history)
        if transaction.trial.design.blinding is not None:
            transaction.trial.stock.preload(table.column("treatment"))
        people = read_for_trial(table, mapping, transaction, history.has_outcome)
        _note_lone_column(table, mapping, notes)
        if not people and not people.problems and table.unit != "entry":
            raise InvalidInput("The file has no participants with data.")
        name_far_outcomes(people, mapping, notes.append)
        covariates = covariate_import.read_covariates(people, transaction.trial.design, mapping, notes.append)
        plan = _Plan(table.unit, notes, people.problems)
        transaction.preload(map(people.name, range(len(people))))
        faulty = {problem.participant_id for problem in people.problems}
        unknown = 0
        for entry in people.entries():
            if entry.participant_id in faulty:
                continue
            line = entry.lines.get("outcome") or entry.lines.get("treatment") or entry.line
            own = next((row.cells["reason"] for row in entry.rows if {"reason", "outcome"} <= row.cells.keys()), None)
            record = Record(entry.participant_id, entry.treatment, entry.outcome, reason=own, event=entry.event)
            given = covariates.get(entry.participant_id)
            absences = [row.cells for row in entry.rows if "missing" in row.cells]
            if absences:
                record = replace(record, missing=True, reason=absences[0].get("reason"))
            if any("retract" in row.cells for row in entry.rows):
                record = _with_retraction(record, entry, history, mapping, plan.differences.append)
            elif entry.treatment is None and entry.outcome is None and not (absences or given):
                plan.blank += 1
                continue
            if history.current(entry.participant_id) is None:
                # Only the first are listed, so only they need a message.
                message = (
                    history.why_unknown(entry.participant_id) if unknown < MAX_PROBLEMS else "Unknown participant."
                )
                plan.problems.append(RowProblem(line, entry.participant_id, message))
                unknown += 1
                continue
            refusal = history.rewinds(record, reason) or history.undoes(record, reason)
            if not (refusal or reason):
                refusal = history.oversteps(record)
            if refusal:
                plan.refusals.append(RowProblem(line, entry.participant_id, refusal))
                continue
            try:
                record = _with_covariates(transaction, plan, record, given, reason)
            except Conflict as error:
                plan.problems.append(RowProblem(line, entry.participant_id, error.message))
                continue
            if reason:
                record = replace(record, reason=f"{record.reason}: {reason}" if record.reason else reason)
            plan.planned.append((record, entry.lines.get("treatment", line), line))
    return plan


def _note_lone_column(table: Table, mapping: FieldMapping, notes: list[str]) -> None:
    for found, absent in (VALUES, VALUES[::-1]):
        was_chosen = getattr(mapping, f"{found}_column")
        if table.lines and found in table.roles and absent not in table.roles and not was_chosen:
            advice = mentioning("set the option {column}.", column=f"{absent}_column")
            notes.insert(0, f"Only {found}s were read. If the file has {absent}s too, " + advice)


def _with_covariates(
    transaction: TrialTransaction, plan: _Plan, record: Record, given: CovariateChange | None, reason: str | None
) -> Record:
    """Plans any correction of covariates. That comes first, so the record then meets the next revision."""
    if given is None:
        return record
    correction = covariate_import.compare(transaction, transaction.participant(record.participant_id), given, reason)
    if correction is None:
        return record
    plan.corrections[record.participant_id] = correction
    return record if record.revision is None else replace(record, revision=record.revision + 1)


def _unify_spellings(table: Table, history: History) -> None:
    """Give one ID to rows that name one participant in different ways, so that their values have to agree."""
    column = table.column("participant")
    first: dict[str, str] = {}
    doubled = set()
    for typed in filter(None, column):
        earlier = first.setdefault(lookalike_key(typed), typed)
        if earlier != typed:
            doubled |= {earlier, typed}
    for at, typed in enumerate(column):
        participant = history.current(typed) if typed in doubled else None
        if participant:
            column[at] = participant.participant_id


def _with_retraction(
    record: Record, entry: ParticipantRows, history: History, mapping: FieldMapping, note: Note
) -> Record:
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
        return NumberReader(mapping, ())(text)
    except SuspectedCode as suspected:
        return suspected.value
    except InvalidInput:
        return None  # A value that cannot be read was never recorded.


def _change(line: int, applied: Applied) -> ImportChange:
    before, after = applied.before.masked(), applied.after.masked()
    return ImportChange(
        line=line,
        participant_id=after.participant_id,
        kind="recorded" if applied.kind == "marked_missing" else applied.kind,
        treatment=after.treatment,
        outcome=after.outcome,
        previous_treatment=before.treatment,
        previous_outcome=before.outcome,
        event=after.event,
        previous_event=before.event,
        missing=applied.kind == "marked_missing",
    )
