"""What staff do for one participant of a double-blind trial: dispense another kit, or break the code."""

from iabtrial.domain.events.kits import KitDispensed, require_dispensable
from iabtrial.domain.roles import Actor, Permission
from iabtrial.domain.trial.dispensing import arms_in_use, further_kit, require_blinded
from iabtrial.errors import Conflict, InvalidInput
from iabtrial.messages.kits import BrokenCode, CodeBreak, Dispensed, Dispensing
from iabtrial.store.clock import timestamp
from iabtrial.store.database import Database
from iabtrial.text import fold
from iabtrial.trials.disclosure import knows_kits, unblind_one
from iabtrial.trials.transaction import changing


def dispense(database: Database, actor: Actor, trial_id: str, request: Dispensing) -> Dispensed:
    """Replace the last kit, or add to it. A repeat of the request gets the same kit."""
    with changing(database, actor, Permission.DISPENSE, trial_id) as transaction:
        trial = transaction.trial
        require_blinded(trial)
        participant = transaction.participant(request.participant_id)
        require_dispensable(trial, participant)
        held = [fold(code) for code in participant.kits]
        if fold(request.last_kit) not in held:
            raise InvalidInput("That kit was not dispensed to this participant. Check both codes.", field="last_kit")
        since = participant.kits[held.index(fold(request.last_kit)) + 1 :]
        if len(since) > 1:
            raise Conflict(f"Their latest kit is {participant.kit!r}. Nothing more was dispensed.", field="last_kit")
        if since:
            return Dispensed(participant_id=participant.participant_id, kit=since[0], new=False)

        at = timestamp()
        kit = further_kit(trial, participant, [participant.arm] if knows_kits(actor) else arms_in_use(trial), at)
        event = KitDispensed(
            sequence=participant.sequence,
            participant_id=participant.participant_id,
            kit=kit.code,
            last_kit=participant.kits[-1],
            last_kit_was=request.last_kit_was,
            reason=request.reason,
        )
        transaction.apply(event, at=at)
    return Dispensed(participant_id=participant.participant_id, kit=kit.code, new=True)


def break_code(database: Database, actor: Actor, trial_id: str, request: CodeBreak) -> BrokenCode:
    """Show one participant's arm, whatever their status or the trial's. The ledger entry is committed first."""
    with changing(database, actor, Permission.ENTER, trial_id) as transaction:
        return unblind_one(transaction, request)
