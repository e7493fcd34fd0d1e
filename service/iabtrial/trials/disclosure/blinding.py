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
    """With kit codes in place of arms, unless the actor sees through the blind."""
    return participant.masked() if rule(actor, Blinded.ARMS) is HIDDEN else participant


def knows_kits(actor: Actor) -> bool:
    """Whether the actor may learn of the stock by arm from a reply, with no entry to say so."""
    return rule(actor, Blinded.KITS) is SHOWN


def admit_to_kits(transaction: TrialTransaction, *, shows_arms: bool) -> None:
    """For a change to the stock. Whoever loads or removes kits could learn their arms from what then happens."""
    if require(transaction.actor, Blinded.KITS) is LOGGED and shows_arms:
        log_read(transaction, UnblindedRead(what="kits"))


def unblind_one(transaction: TrialTransaction, request: CodeBreak) -> BrokenCode:
    """Inside a `changing` block, which must end before anything is shown."""
    transaction.actor.require_code_break()
    require_blinded(transaction.trial)
    participant = transaction.participant(request.participant_id)
    transaction.apply(
        CodeBroken(sequence=participant.sequence, participant_id=participant.participant_id, reason=request.reason)
    )
    return BrokenCode.model_validate(participant)
