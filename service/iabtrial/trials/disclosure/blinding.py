"""What the gate does only in a double-blind trial."""

from iabtrial.domain.events.disclosure import UnblindedRead
from iabtrial.domain.events.kits import CodeBroken
from iabtrial.domain.participants.participant import Participant
from iabtrial.domain.roles import Actor
from iabtrial.domain.trial.dispensing import require_blinded
from iabtrial.messages.kits import BrokenCode, CodeBreak
from iabtrial.trials.disclosure.reads import log_read
from iabtrial.trials.disclosure.rules import HIDDEN, LOGGED, SHOWN, Blinded, require, rule
from iabtrial.trials.transaction import TrialTransaction


def as_seen_by(actor: Actor, participant: Participant) -> Participant:
    """The participant, with kit codes in place of arms unless the actor may see through the blind."""
    return participant.masked() if rule(actor, Blinded.ARMS) is HIDDEN else participant


def knows_kits(actor: Actor) -> bool:
    """Whether the actor may learn of the stock by arm from a reply, with no entry to say so."""
    return rule(actor, Blinded.KITS) is SHOWN


def admit_to_kits(transaction: TrialTransaction, *, shows_arms: bool) -> None:
    """Check that the actor may change the stock, and log a reply that shows arms.

    Only those who may see kits' arms may, since what follows from loading or removing a kit can reveal its arm.
    """
    if require(transaction.actor, Blinded.KITS) is LOGGED and shows_arms:
        log_read(transaction, UnblindedRead(what="kits"))


def unblind_one(transaction: TrialTransaction, request: CodeBreak) -> BrokenCode:
    """Log a code-break and return the arm. Call it inside a `changing` block, and show nothing until that ends."""
    transaction.actor.require_code_break()
    require_blinded(transaction.trial)
    participant = transaction.participant(request.participant_id)
    transaction.apply(
        CodeBroken(sequence=participant.sequence, participant_id=participant.participant_id, reason=request.reason)
    )
    return BrokenCode.model_validate(participant)
