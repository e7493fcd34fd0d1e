"""Withdrawing a participant, marking them as assigned in error, and undoing either."""

from iabtrial.domain.events.recording import participant_change
from iabtrial.domain.participants import changes
from iabtrial.domain.participants.participant import Participant
from iabtrial.domain.participants.transitions import Action, allows
from iabtrial.domain.roles import Actor, Permission
from iabtrial.errors import Conflict
from iabtrial.messages.participants import ParticipantAction, ParticipantView
from iabtrial.store.database import Database
from iabtrial.trials.disclosure import participant_reply
from iabtrial.trials.retries import earlier_request, late_retry, require_revision
from iabtrial.trials.transaction import TrialTransaction, changing, checking_stopping_rules


def withdraw(database: Database, actor: Actor, trial_id: str, request: ParticipantAction) -> ParticipantView:
    """End a participant's follow-up. What is already recorded stays in the estimates."""
    return _act(database, actor, Permission.ENROL, trial_id, request, "withdrawn")


def mark_in_error(database: Database, actor: Actor, trial_id: str, request: ParticipantAction) -> ParticipantView:
    """Take an assignment that should never have been made out of every estimate. Its row and its arm stay."""
    return _act(database, actor, Permission.MANAGE, trial_id, request, "marked_in_error")


def reinstate(database: Database, actor: Actor, trial_id: str, request: ParticipantAction) -> ParticipantView:
    """Undo the last withdrawal or mark of error. The participant keeps the arm that they had."""
    return _act(database, actor, Permission.MANAGE, trial_id, request, "reinstated")


def _act(
    database: Database, actor: Actor, permission: Permission, trial_id: str, request: ParticipantAction, action: Action
) -> ParticipantView:
    with changing(database, actor, permission, trial_id) as transaction:
        participant = transaction.participant(request.participant_id)
        if not _is_done(transaction, participant, request, action):
            after = _after(transaction, participant, action)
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


def _after(transaction: TrialTransaction, before: Participant, action: Action) -> Participant:
    if action == "reinstated":
        return changes.reinstated(transaction.trial.design.outcome_kind, before)
    return changes.marked(before, "withdrawn" if action == "withdrawn" else "in_error")
