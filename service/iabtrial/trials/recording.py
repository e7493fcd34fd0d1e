"""Recording what happens to a participant, and correcting it: treatment, outcome, withdrawal and marks of error."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date
from typing import Literal

import sqlalchemy as sa

from iabtrial.domain.design.due_dates import day_of
from iabtrial.domain.events.recording import participant_change
from iabtrial.domain.identifiers import lookalike_key
from iabtrial.domain.participants import changes
from iabtrial.domain.participants.participant import Participant
from iabtrial.domain.participants.transitions import Action, allows
from iabtrial.domain.roles import Actor, Permission
from iabtrial.domain.trial.dispensing import is_shared, reported_kit
from iabtrial.domain.trial.state import Trial
from iabtrial.errors import Conflict, IabtrialError, InvalidInput, NotFound
from iabtrial.messages.participants import OutcomeReport, ParticipantAction, ParticipantView, Retraction
from iabtrial.outcomes.measured import NOTHING, Measured, time_since_assignment
from iabtrial.stats.data import MAX_OUTCOME, OFF_PROTOCOL
from iabtrial.store.clock import timestamp
from iabtrial.store.database import Database
from iabtrial.store.tables.trials import assignments
from iabtrial.text import choose, fold
from iabtrial.trials.disclosure import participant_reply
from iabtrial.trials.retries import earlier_request, late_retry, require_revision, was_replaced
from iabtrial.trials.transaction import TrialTransaction, changing, checking_stopping_rules, reading

_BY_ASSIGNMENT = sa.select(assignments.c.trial_id, assignments.c.participant_id, assignments.c.site).where(
    assignments.c.assignment_id == sa.bindparam("id")
)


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
    event: bool | None = None
    """For a time to an event, with the time in `outcome` or as a `day`."""
    day: date | None = None

    @property
    def measured(self) -> Measured:
        return Measured(self.outcome, self.event)


@dataclass(frozen=True, slots=True)
class Applied:
    before: Participant
    after: Participant
    kind: Literal["unchanged", "recorded", "corrected", "marked_missing"]


def record_in(transaction: TrialTransaction, record: Record, *, needs_revision: bool = False) -> Applied:
    """Apply one record, inside the caller's `checking_stopping_rules` block. If it raises, it changed nothing."""
    before = transaction.participant(record.participant_id)
    after = _with_record(transaction.trial, before, record)
    if _as_reported(after) == _as_reported(before):
        return Applied(before, before, "unchanged")
    if before.status == "in_error":
        message = f"Participant {before.participant_id!r} was assigned in error, so nothing can be recorded for them."
        raise Conflict(message, field="participant_id")
    _check_correction(before, after, record, needs_revision=needs_revision)
    if record.reason is None and is_shared(transaction.trial, before, after):
        message = "Someone else is recorded as having taken that kit. Check its code. If it is right, give a reason."
        raise Conflict(message, field="treatment")
    if needs_revision and record.revision != before.revision:
        _refuse_late_retry(transaction, before, after, record)
    action = changes.data_action(before, after)
    transaction.apply(participant_change(action, before, after, record.reason))
    return Applied(before, after, action)


def _as_reported(participant: Participant) -> tuple[object, ...]:
    return participant.reported_treatment, participant.measured, participant.status, participant.covered


def _treatment(trial: Trial, before: Participant, reported: str) -> tuple[str, str | None]:
    """The treatment that a report stands for, and the kit that held it."""
    if trial.design.blinding is None:
        return choose(reported, [*trial.design.arms, OFF_PROTOCOL], "treatment", field="treatment"), None
    kit = reported_kit(trial, before, reported)
    if kit is None:
        return OFF_PROTOCOL, None
    return kit.arm, kit.code


def _with_record(trial: Trial, before: Participant, record: Record) -> Participant:
    design = trial.design
    treatment, kit_taken = before.treatment, before.kit_taken
    if record.treatment is not None:
        treatment, kit_taken = _treatment(trial, before, record.treatment)
    if "treatment" in record.retract:
        treatment, kit_taken = None, None

    kind = design.outcome_kind
    measured = before.measured
    missing = before.status == "missing"
    given = _measured(trial, before, record)
    if given not in (NOTHING, before.measured):
        kind.check(given)
        measured = given
    if "outcome" in record.retract:
        measured, missing = NOTHING, False
    if record.missing:
        measured, missing = kind.when_missing(measured), True
    after = changes.with_values(kind, before, treatment, measured, missing=missing)
    if record.missing:
        after = changes.with_missing_beneath(after)
    if kit_taken != before.kit_taken:
        after = replace(after, kit_taken=kit_taken)
    return after


def _measured(trial: Trial, before: Participant, record: Record) -> Measured:
    unit = trial.design.outcome_kind.time_unit
    if record.day is not None and unit is not None:
        time = time_since_assignment(day_of(before.assigned_at), record.day, unit, day_of(timestamp()))
        return Measured(time, record.event)
    if record.outcome is None:
        return record.measured
    if not abs(record.outcome) <= MAX_OUTCOME:
        raise InvalidInput(f"The outcome must be a finite number within ±{MAX_OUTCOME:g}.", field="outcome")
    return Measured(record.outcome + 0.0, record.event)  # SQLite would give -0.0 back as 0.0.


def _check_correction(before: Participant, after: Participant, record: Record, *, needs_revision: bool) -> None:
    why_correction = changes.why_correction(before, after)
    lacks_revision = needs_revision and record.revision is None
    if why_correction and (record.reason is None or lacks_revision):
        needed = f"a reason and revision {before.revision}" if needs_revision else "a reason"
        message = f"Participant {before.participant_id!r} {why_correction}. To correct that, give {needed}."
        raise Conflict(message, field="reason", revision=before.revision)
    if why_correction or record.reason:
        require_revision(before, record.revision)


def _refuse_late_retry(transaction: TrialTransaction, before: Participant, after: Participant, record: Record) -> None:
    """Refuse a request without the current revision if it would bring back a value that was since taken back."""
    action = changes.data_action(before, after)
    if action == "recorded" and not was_replaced(transaction, before, after):
        return
    if record.reason is None:
        raise Conflict(
            f"Participant {before.participant_id!r} had this value before, and it was changed. "
            f"To bring it back, give revision {before.revision}.",
            field="revision",
            revision=before.revision,
        )
    if earlier_request(transaction, before, action, record.reason) is not None:
        raise late_retry(before)


def record(database: Database, actor: Actor, report: OutcomeReport) -> ParticipantView:
    """Record a treatment, an outcome or both, or correct them. Sending the same values again changes nothing."""
    trial_id, participant_id = _identify(database, actor, report)
    outcome = report.outcome if report.time is None else report.time
    change = Record(
        participant_id,
        report.treatment,
        outcome,
        reason=report.reason,
        revision=report.revision,
        event=report.event,
        day=report.date,
    )
    return _record_one(database, actor, trial_id, change)


def mark_missing(database: Database, actor: Actor, trial_id: str, action: ParticipantAction) -> ParticipantView:
    """Record that the outcome will never be known. A recorded value is removed, but follow-up so far stays."""
    change = Record(action.participant_id, missing=True, reason=action.reason, revision=action.revision)
    return _record_one(database, actor, trial_id, change)


def retract(database: Database, actor: Actor, trial_id: str, action: Retraction) -> ParticipantView:
    """Take back a treatment or outcome that should not have been entered, so that it is due again."""
    change = Record(action.participant_id, retract=(action.field,), reason=action.reason, revision=action.revision)
    return _record_one(database, actor, trial_id, change)


def record_many(
    database: Database,
    actor: Actor,
    trial_id: str,
    records: Sequence[Record],
    *,
    dry_run: bool = False,
    first: Callable[[TrialTransaction], bool] = lambda transaction: True,
) -> list[Applied | IabtrialError]:
    """The result of each record, in order. They are saved together, and only if none is an error.

    `first` makes any changes that must come before them in the same transaction, and says whether all went through.
    """
    results: list[Applied | IabtrialError] = []
    opening = reading if dry_run else changing
    with suppress(_Refused), opening(database, actor, Permission.ENROL, trial_id) as transaction:
        transaction.preload(each.participant_id for each in records)
        is_sound = first(transaction)
        if transaction.trial.design.blinding is not None:
            transaction.trial.stock.preload(each.treatment for each in records if each.treatment)
        with checking_stopping_rules(transaction):
            results += [_attempt(transaction, each) for each in records]
            if not is_sound or any(isinstance(result, IabtrialError) for result in results):
                raise _Refused
    return results


def _attempt(transaction: TrialTransaction, record: Record) -> Applied | IabtrialError:
    try:
        return record_in(transaction, record)
    except (InvalidInput, NotFound, Conflict) as error:
        return error.with_traceback(None)


class _Refused(Exception):
    """Undoes the transaction of `record_many`."""


def _record_one(database: Database, actor: Actor, trial_id: str, change: Record) -> ParticipantView:
    with changing(database, actor, Permission.ENROL, trial_id) as transaction:
        with checking_stopping_rules(transaction):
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
    same_person = lookalike_key(report.participant_id or participant_id) == lookalike_key(participant_id)
    if report.trial_id not in (None, trial_id) or not same_person:
        raise InvalidInput("assignment_id does not belong to that trial_id and participant_id.", field="assignment_id")
    return trial_id, participant_id


def withdraw(database: Database, actor: Actor, trial_id: str, request: ParticipantAction) -> ParticipantView:
    """End a participant's follow-up. What is already recorded stays in the estimates."""
    return _change_status(database, actor, Permission.ENROL, trial_id, request, "withdrawn")


def mark_in_error(database: Database, actor: Actor, trial_id: str, request: ParticipantAction) -> ParticipantView:
    """Take an assignment that should never have been made out of every estimate. Its row and its arm stay."""
    return _change_status(database, actor, Permission.MANAGE, trial_id, request, "marked_in_error")


def reinstate(database: Database, actor: Actor, trial_id: str, request: ParticipantAction) -> ParticipantView:
    """Undo the last withdrawal or mark of error. The participant keeps the arm that they had."""
    return _change_status(database, actor, Permission.MANAGE, trial_id, request, "reinstated")


def _change_status(
    database: Database, actor: Actor, permission: Permission, trial_id: str, request: ParticipantAction, action: Action
) -> ParticipantView:
    with changing(database, actor, permission, trial_id) as transaction:
        participant = transaction.participant(request.participant_id)
        if not _is_done(transaction, participant, request, action):
            after = _with_status(transaction, participant, action)
            with checking_stopping_rules(transaction):
                transaction.apply(participant_change(action, participant, after, request.reason))
            participant = after
        return participant_reply(transaction, participant)


def _is_done(transaction: TrialTransaction, before: Participant, request: ParticipantAction, action: Action) -> bool:
    """Whether the request asks for nothing new. It raises for one that must not go ahead."""
    if before.status == "in_error" and action == "withdrawn":
        raise Conflict(f"Participant {before.participant_id!r} was assigned in error, so cannot withdraw.")
    if not allows(action, before.status):
        return True
    if request.revision == before.revision:
        return False
    # Reinstating can leave another mark, which a repeat of the same request must not undo too.
    made_revision = earlier_request(transaction, before, action, request.reason)
    if made_revision == before.revision:
        return True
    require_revision(before, request.revision)
    if made_revision is not None:
        raise late_retry(before)
    return False


def _with_status(transaction: TrialTransaction, before: Participant, action: Action) -> Participant:
    if action == "reinstated":
        return changes.reinstated(transaction.trial.design.outcome_kind, before)
    return changes.marked(before, "withdrawn" if action == "withdrawn" else "in_error")
