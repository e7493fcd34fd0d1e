"""Recording treatments and outcomes, and every later change to a participant."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import sqlalchemy as sa

from iabtrial.domain.participant import Participant, Status
from iabtrial.domain.roles import Actor, Permission
from iabtrial.errors import Conflict, IabtrialError, InvalidInput, NotFound
from iabtrial.messages.participants import OutcomeReport, ParticipantAction, ParticipantView, Retraction
from iabtrial.stats.data import MAX_OUTCOME, OFF_PROTOCOL
from iabtrial.store.database import Database
from iabtrial.store.ledger import EntryKind
from iabtrial.store.tables.trials import assignments
from iabtrial.text import choose, fold
from iabtrial.trials.disclosure import participant_reply
from iabtrial.trials.history import CORRECTIONS, reasoned_changes
from iabtrial.trials.stopping import watching
from iabtrial.trials.transaction import TrialTransaction, changing, reading

_BY_ASSIGNMENT = sa.select(assignments.c.trial_id, assignments.c.participant_id, assignments.c.site).where(
    assignments.c.assignment_id == sa.bindparam("id")
)
_STATUS_ENTRIES: dict[Status | None, EntryKind] = {
    "withdrawn": "withdrawn",
    "in_error": "marked_in_error",
    None: "reinstated",
}


@dataclass(frozen=True, slots=True)
class Record:
    """What one source says about one participant. None says nothing about that value."""

    participant_id: str
    treatment: str | None = None
    outcome: float | None = None
    missing: bool = False
    """The outcome will never be known."""
    retract: tuple[Literal["treatment", "outcome"], ...] = ()
    """Values to take back, so that they are due again."""
    reason: str | None = None
    """Needed to change or remove anything that is already recorded."""
    revision: int | None = None
    """When given, a correction goes through only if the participant is still at this revision."""


@dataclass(frozen=True, slots=True)
class Applied:
    before: Participant
    after: Participant
    kind: Literal["unchanged", "recorded", "corrected", "marked_missing"]


def record_in(transaction: TrialTransaction, record: Record, *, needs_revision: bool = False) -> Applied:
    """Apply one record inside the caller's transaction and `watching` block. When it raises, it has changed nothing."""
    before = transaction.participant(record.participant_id)
    design = transaction.trial.design
    values: dict[str, Any] = {"treatment": before.treatment, "outcome": before.outcome}
    if record.treatment is not None:
        values["treatment"] = choose(record.treatment, [*design.arms, OFF_PROTOCOL], "treatment", field="treatment")
    if record.outcome is not None and record.outcome != before.outcome:
        if not abs(record.outcome) <= MAX_OUTCOME:
            raise InvalidInput(f"The outcome must be a finite number within ±{MAX_OUTCOME:g}.", field="outcome")
        design.outcome.check(record.outcome)
        values["outcome"] = record.outcome + 0.0  # SQLite would give -0.0 back as 0.0.
    values.update(dict.fromkeys(("outcome", *record.retract) if record.missing else record.retract))
    still_missing = before.status == "missing" and record.outcome is None and "outcome" not in record.retract
    values["status"] = before.status
    if before.status not in ("withdrawn", "in_error"):
        values["status"] = "missing" if record.missing or still_missing else _progress(**values)
    changed = [name for name, value in values.items() if value != getattr(before, name)]
    if not changed:
        return Applied(before, before, "unchanged")

    who = f"Participant {before.participant_id!r}"
    if before.status == "in_error":
        raise Conflict(f"{who} was assigned in error, so nothing can be recorded for them.", field="participant_id")
    obstacle = _obstacle(before, changed)
    if obstacle and (record.reason is None or (needs_revision and record.revision is None)):
        needed = f"a reason and revision {before.revision}" if needs_revision else "a reason"
        raise Conflict(f"{who} {obstacle}. To correct that, give {needed}.", field="reason", revision=before.revision)
    # A late retry of a correction must not bring back a value that was since replaced or taken back.
    if obstacle or record.reason:
        _require_revision(before, record.revision)
    elif needs_revision and record.revision != before.revision and _was_replaced(transaction, before, values):
        message = f"{who} had this value before, and it was changed. To bring it back, give revision {before.revision}."
        raise Conflict(message, field="revision", revision=before.revision)
    kind: Literal["recorded", "corrected", "marked_missing"] = "corrected" if obstacle else "recorded"
    if record.missing and before.status != values["status"]:
        kind = "marked_missing"
    return Applied(before, transaction.change(before, kind, record.reason, **values), kind)


def _was_replaced(transaction: TrialTransaction, before: Participant, values: dict[str, Any]) -> bool:
    """Whether a value that fills a gap is one that a correction removed, as in a late retry of the first request."""
    empty = [name for name in ("treatment", "outcome") if getattr(before, name) is None]
    if before.revision <= 2 - len(empty):  # Every change so far filled a gap, so the ledger need not be read.
        return False
    return any(
        change["sequence"] == before.sequence and values[name] is not None and change["before"][name] == values[name]
        for change in list(reasoned_changes(transaction.connection, transaction.trial.id, CORRECTIONS))
        for name in empty
    )


def _progress(treatment: str | None, outcome: float | None, **_: object) -> Status:
    return "pending" if treatment is None or outcome is None else "complete"


def _obstacle(before: Participant, changed: list[str]) -> str | None:
    """What makes this change a correction, if anything does."""
    for name in ("treatment", "outcome"):
        if name in changed and (value := getattr(before, name)) is not None:
            return f"already has the {name} {value!r}"
    if before.status == "missing" and "status" in changed:
        return "has their outcome recorded as missing"
    return "has withdrawn" if before.status == "withdrawn" else None


def record(database: Database, actor: Actor, report: OutcomeReport) -> ParticipantView:
    """Record a treatment, an outcome or both, or correct them. Sending the same values again changes nothing."""
    trial_id, participant_id = _identify(database, actor, report)
    change = Record(participant_id, report.treatment, report.outcome, reason=report.reason, revision=report.revision)
    return _record_one(database, actor, trial_id, change)


def mark_missing(database: Database, actor: Actor, trial_id: str, action: ParticipantAction) -> ParticipantView:
    """Record that the outcome will never be known. One that was recorded leaves the estimates."""
    change = Record(action.participant_id, missing=True, reason=action.reason, revision=action.revision)
    return _record_one(database, actor, trial_id, change)


def retract(database: Database, actor: Actor, trial_id: str, action: Retraction) -> ParticipantView:
    """Take back a treatment or outcome that should not have been entered, so that it is due again."""
    change = Record(action.participant_id, retract=(action.field,), reason=action.reason, revision=action.revision)
    return _record_one(database, actor, trial_id, change)


def record_many(
    database: Database, actor: Actor, trial_id: str, records: Sequence[Record], *, dry_run: bool = False
) -> list[Applied | IabtrialError]:
    """The result of each record, in order. They are saved together, and only if none is an error."""
    results: list[Applied | IabtrialError] = []
    try:
        with (reading if dry_run else changing)(database, actor, Permission.ENROL, trial_id) as transaction:
            transaction.preload(each.participant_id for each in records)
            with watching(transaction):
                for each in records:
                    try:
                        results.append(record_in(transaction, each))
                    except (InvalidInput, NotFound, Conflict) as error:
                        results.append(error.with_traceback(None))
                if any(isinstance(result, IabtrialError) for result in results):
                    raise _Refused
    except _Refused:
        pass
    return results


class _Refused(Exception):
    """Undoes the transaction of `record_many`."""


def withdraw(database: Database, actor: Actor, trial_id: str, action: ParticipantAction) -> ParticipantView:
    """End a participant's follow-up. What is already recorded stays in the estimates."""
    return _set_status(database, actor, Permission.ENROL, trial_id, action, "withdrawn")


def mark_in_error(database: Database, actor: Actor, trial_id: str, action: ParticipantAction) -> ParticipantView:
    """Take an assignment that should never have been made out of every estimate. Its row and its draw stay."""
    return _set_status(database, actor, Permission.ADMINISTER, trial_id, action, "in_error")


def reinstate(database: Database, actor: Actor, trial_id: str, action: ParticipantAction) -> ParticipantView:
    """Undo a mistaken withdrawal or mark of error. The participant keeps the arm that they had."""
    return _set_status(database, actor, Permission.ADMINISTER, trial_id, action, None)


def _set_status(
    database: Database,
    actor: Actor,
    permission: Permission,
    trial_id: str,
    action: ParticipantAction,
    status: Status | None,
) -> ParticipantView:
    with changing(database, actor, permission, trial_id) as transaction, watching(transaction):
        participant = transaction.participant(action.participant_id)
        ended = participant.status if participant.status in ("withdrawn", "in_error") else None
        if ended != status:
            if ended == "in_error" and status == "withdrawn":
                raise Conflict(f"Participant {participant.participant_id!r} was assigned in error, so cannot withdraw.")
            _require_revision(participant, action.revision)
            kind = _STATUS_ENTRIES[status]
            status = status or _progress(participant.treatment, participant.outcome)
            participant = transaction.change(participant, kind, action.reason, status=status)
        return participant_reply(transaction, participant)


def _require_revision(participant: Participant, revision: int | None) -> None:
    if revision not in (None, participant.revision):
        raise Conflict(
            f"Participant {participant.participant_id!r} has changed since revision {revision}, and is now at "
            f"revision {participant.revision}. Check the current values first.",
            field="revision",
            revision=participant.revision,
        )


def _record_one(database: Database, actor: Actor, trial_id: str, change: Record) -> ParticipantView:
    with changing(database, actor, Permission.ENROL, trial_id) as transaction, watching(transaction):
        applied = record_in(transaction, change, needs_revision=True)
        return participant_reply(transaction, applied.after)


def _identify(database: Database, actor: Actor, report: OutcomeReport) -> tuple[str, str]:
    actor.require(Permission.ENROL, report.trial_id)
    if report.assignment_id is None:
        return report.trial_id or "", report.participant_id or ""
    row = database.first(_BY_ASSIGNMENT, {"id": fold(report.assignment_id)})
    if row is None or actor.trial_id not in (None, row["trial_id"]) or not actor.works_at(row["site"]):
        raise NotFound(
            f"Unknown assignment {report.assignment_id!r}. Use the assignment_id from the participant's assignment, "
            "or give trial_id and participant_id.",
            field="assignment_id",
        )
    trial_id, participant_id = row["trial_id"], row["participant_id"]
    if report.trial_id not in (None, trial_id) or fold(report.participant_id or participant_id) != fold(participant_id):
        raise InvalidInput("assignment_id does not belong to that trial_id and participant_id.", field="assignment_id")
    return trial_id, participant_id
