"""Importing treatments, outcomes and covariates from a file: all or nothing, and safe to repeat."""

from collections import Counter
from dataclasses import dataclass, field, replace

from iabtrial.domain.identifiers import lookalike_key
from iabtrial.domain.roles import Actor, Permission
from iabtrial.errors import Conflict, InvalidInput, NotFound, mentioning
from iabtrial.files.formats.fhir.table import ANY_VALUE
from iabtrial.files.formats.reader import read_table
from iabtrial.files.importing import covariates as covariate_import
from iabtrial.files.importing.recorded import VALUES, RecordedValues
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

_LocatedRecord = tuple[Record, int, int]
"""A record, and the lines of its treatment and its outcome."""


@dataclass
class _Import:
    """What a file would change, and what is wrong with it."""

    unit: str
    notes: list[str]
    problems: list[RowProblem]
    records: list[_LocatedRecord] = field(default_factory=list)
    blank: int = 0
    corrections: dict[str, covariate_import.Correction] = field(default_factory=dict)
    """The corrections of covariates, by the ID in the file."""
    refusals: list[RowProblem] = field(default_factory=list)
    """Problems that reveal something of a recorded value. Only the disclosure gate may pass them on."""
    differences: list[str] = field(default_factory=list)
    """Notes that do the same."""

    def correct_covariates(self, transaction: TrialTransaction) -> bool:
        """Apply them before the outcomes, so that an interim analysis which those make due sees both."""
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
    pending = _prepare(database, actor, trial_id, data, mapping, reason)
    records = [record for record, _, _ in pending.records]
    only_tries = dry_run or bool(pending.problems or pending.refusals)
    results = record_many(database, actor, trial_id, records, dry_run=only_tries, first=pending.correct_covariates)
    changes, kinds = [], Counter[str]()
    while results:  # Each result is dropped as it is described, which halves the memory at the peak.
        result, (record, treatment_line, outcome_line) = results.pop(), pending.records.pop()
        if isinstance(result, Applied):
            kinds["corrected" if record.participant_id in pending.corrections else result.kind] += 1
            if result.kind != "unchanged":
                same_outcome = result.before.measured == result.after.measured
                changes.append(_change(treatment_line if same_outcome else outcome_line, result))
        elif "trial_status" in result.details:
            raise result
        elif isinstance(result, Conflict) and "revision" in result.details:
            pending.refusals.append(RowProblem(outcome_line, record.participant_id, result.message))
        else:
            pending.problems.append(RowProblem(outcome_line, record.participant_id, result.message))
    first_problems = sorted(pending.problems, key=lambda problem: problem.line)[:MAX_PROBLEMS]
    whole = ImportResult(
        saved=not (dry_run or pending.problems or pending.refusals),
        recorded=kinds["recorded"] + kinds["marked_missing"],
        corrected=kinds["corrected"],
        unchanged=kinds["unchanged"],
        blank=pending.blank,
        unit=pending.unit,
        changes=changes[::-1],
        covariate_changes=[each.change for each in pending.corrections.values()],
        problems=[ImportProblem(**each._asdict()) for each in first_problems],
        notes=pending.notes,
    )
    refusals = [ImportProblem(**each._asdict()) for each in pending.refusals]
    reply = import_reply(database, actor, trial_id, ImportComparison(whole, refusals, pending.differences))
    count = len(reply.problems) + len(pending.problems) - len(first_problems)
    return reply.model_copy(update={"problems": reply.problems[:MAX_PROBLEMS], "problem_count": count})


def _prepare(
    database: Database, actor: Actor, trial_id: str, data: bytes, mapping: FieldMapping, reason: str | None
) -> _Import:
    with reading(database, actor, Permission.ENROL, trial_id) as transaction:
        columns = import_columns(transaction.trial.design, mapping)
    notes: list[str] = []
    table = read_table(data, columns, notes.append)
    with reading(database, actor, Permission.ENROL, trial_id) as transaction:
        recorded = RecordedValues(transaction)
        _unify_spellings(table, recorded)
        if transaction.trial.design.blinding is not None:
            transaction.trial.stock.preload(table.column("treatment"))
        people = read_for_trial(table, mapping, transaction, recorded.has_outcome)
        _note_lone_column(table, mapping, notes)
        if not people and not people.problems and table.unit != "entry":
            raise InvalidInput("The file has no participants with data.")
        name_far_outcomes(people, mapping, notes.append)
        covariates = covariate_import.read_covariates(people, transaction.trial.design, mapping, notes.append)
        pending = _Import(table.unit, notes, people.problems)
        transaction.preload(map(people.name, range(len(people))))
        faulty = {problem.participant_id for problem in people.problems}
        unknown = 0
        for entry in people.entries():
            if entry.participant_id in faulty:
                continue
            line = entry.lines.get("outcome") or entry.lines.get("treatment") or entry.line
            record, given = _record_of(entry), covariates.get(entry.participant_id)
            if any("retract" in row.cells for row in entry.rows):
                record = _with_retraction(record, entry, recorded, mapping, pending.differences.append)
            elif entry.treatment is None and entry.outcome is None and not (record.missing or given):
                pending.blank += 1
                continue
            if recorded.current(entry.participant_id) is None:
                # Only the first are listed, so only they need a message.
                is_listed = unknown < MAX_PROBLEMS
                message = recorded.why_unknown(entry.participant_id) if is_listed else "Unknown participant."
                pending.problems.append(RowProblem(line, entry.participant_id, message))
                unknown += 1
                continue
            refusal = recorded.outdated_follow_up(record, reason) or recorded.outdated_value(record, reason)
            if not (refusal or reason):
                refusal = recorded.unreasoned_treatment(record)
            if refusal:
                pending.refusals.append(RowProblem(line, entry.participant_id, refusal))
                continue
            try:
                record = _with_covariates(transaction, pending, record, given, reason)
            except Conflict as error:
                pending.problems.append(RowProblem(line, entry.participant_id, error.message))
                continue
            if reason:
                record = replace(record, reason=f"{record.reason}: {reason}" if record.reason else reason)
            pending.records.append((record, entry.lines.get("treatment", line), line))
    return pending


def _record_of(entry: ParticipantRows) -> Record:
    """What a participant's rows say. In FHIR they can give a reason of their own, or mark the outcome as missing."""
    absences = [row for row in entry.rows if "missing" in row.cells]
    reasoned = absences or [row for row in entry.rows if {"reason", "outcome"} <= row.cells.keys()]
    reason = reasoned[0].cells.get("reason") if reasoned else None
    who, is_missing = entry.participant_id, bool(absences)
    return Record(who, entry.treatment, entry.outcome, event=entry.event, reason=reason, missing=is_missing)


def _note_lone_column(table: Table, mapping: FieldMapping, notes: list[str]) -> None:
    for found, absent in (VALUES, VALUES[::-1]):
        was_chosen = getattr(mapping, f"{found}_column")
        if table.lines and found in table.roles and absent not in table.roles and not was_chosen:
            advice = mentioning("set the option {column}.", column=f"{absent}_column")
            notes.insert(0, f"Only {found}s were read. If the file has {absent}s too, " + advice)


def _with_covariates(
    transaction: TrialTransaction, pending: _Import, record: Record, given: CovariateChange | None, reason: str | None
) -> Record:
    """Queue any correction of covariates. It is applied first, so the record must expect the next revision."""
    if given is None:
        return record
    correction = covariate_import.compare(transaction, transaction.participant(record.participant_id), given, reason)
    if correction is None:
        return record
    pending.corrections[record.participant_id] = correction
    return record if record.revision is None else replace(record, revision=record.revision + 1)


def _unify_spellings(table: Table, recorded: RecordedValues) -> None:
    """Give one ID to rows that name one participant in different ways, so that their values have to agree."""
    column = table.column("participant")
    first: dict[str, str] = {}
    doubled = set()
    for typed in filter(None, column):
        earlier = first.setdefault(lookalike_key(typed), typed)
        if earlier != typed:
            doubled |= {earlier, typed}
    for at, typed in enumerate(column):
        participant = recorded.current(typed) if typed in doubled else None
        if participant:
            column[at] = participant.participant_id


def _with_retraction(
    record: Record, entry: ParticipantRows, recorded: RecordedValues, mapping: FieldMapping, note: Note
) -> Record:
    """Make the record retract the outcome that an Observation entered in error gave, unless it did so before."""
    participant = recorded.current(entry.participant_id)
    if participant is None or participant.outcome in (None, entry.outcome):
        return record
    for cells in (row.cells for row in entry.rows if "retract" in row.cells):
        is_theirs = cells["retract"] == ANY_VALUE or _number_or_none(cells["retract"], mapping) == participant.outcome
        if is_theirs and not recorded.has_used(participant, cells["reason"]):
            record = replace(record, reason=cells["reason"], revision=participant.revision)
            return record if entry.outcome is not None else replace(record, retract=("outcome",))
    if entry.outcome is None:
        note(f"{entry.participant_id!r} keeps their outcome, which is not the one that was entered in error.")
    return record


def _number_or_none(text: str, mapping: FieldMapping) -> float | None:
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
