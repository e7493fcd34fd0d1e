"""Telling a new request from one that was already carried out. A late retry never undoes a newer change."""

from iabtrial.domain.participants.participant import Participant
from iabtrial.domain.participants.transitions import Action
from iabtrial.errors import Conflict
from iabtrial.outcomes.measured import Measured
from iabtrial.trials.history import CORRECTIONS, changes_to, measured_in
from iabtrial.trials.transaction import TrialTransaction


def require_revision(participant: Participant, revision: int | None) -> None:
    if revision not in (None, participant.revision):
        raise Conflict(
            f"Participant {participant.participant_id!r} has changed since revision {revision}, and is now at "
            f"revision {participant.revision}. Check the current values first.",
            field="revision",
            revision=participant.revision,
        )


def earlier_request(transaction: TrialTransaction, participant: Participant, action: Action, reason: str) -> int | None:
    """The revision that this actor last made by the same action for the same reason, if they ever did."""
    if participant.revision == 0:
        return None
    own = changes_to(transaction.connection, participant, (action,), actor_id=transaction.actor.id)
    return max((change["after"]["revision"] for change in own if change["reason"] == reason), default=None)


def late_retry(participant: Participant) -> Conflict:
    return Conflict(
        f"This was already done for participant {participant.participant_id!r}, with the same reason, and has since "
        f"been undone. Nothing changed. To do it again, give revision {participant.revision} or another reason.",
        field="revision",
        revision=participant.revision,
    )


def was_replaced(transaction: TrialTransaction, before: Participant, after: Participant) -> bool:
    """Whether a new value is one that a correction took away, as it is in a late retry of the first request."""
    before, after = before.masked(), after.masked()
    is_new_follow_up = after.event is not None and after.measured != before.measured
    if is_new_follow_up and had_follow_up(transaction, before, after.measured):
        return True
    gaps = [name for name in ("treatment", "outcome") if getattr(before, name) is None]
    values_held = 2 - len(gaps)
    if before.revision <= values_held:  # Every change so far filled a gap, so the ledger need not be read.
        return False
    filled = {name: getattr(after, name) for name in gaps if getattr(after, name) is not None}
    if after.event is not None:
        filled.pop("outcome", None)  # The same time with another event is another value.
    for change in changes_to(transaction.connection, before, CORRECTIONS):
        if any(change["before"][name] == value for name, value in filled.items()):
            return True
    return False


def had_follow_up(transaction: TrialTransaction, participant: Participant, measured: Measured) -> bool:
    """Whether this time and event were ever theirs before. After a correction, an old time can look like news."""
    if participant.revision < 2:
        return False
    earlier = changes_to(transaction.connection, participant, ("recorded", *CORRECTIONS))
    return any(measured_in(change["before"]) == measured for change in earlier)
