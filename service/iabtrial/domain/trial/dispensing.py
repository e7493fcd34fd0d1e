"""Which kit a participant gets, and what it means that they took one. No refusal here depends on anyone's arm."""

from collections.abc import Sequence
from dataclasses import replace

from iabtrial.domain.design.spec import BLINDED
from iabtrial.domain.participants.participant import Participant
from iabtrial.domain.supply.kits import Kit, salt, starting_rank
from iabtrial.domain.trial.state import Trial
from iabtrial.errors import Conflict, InvalidInput, VerificationFailed
from iabtrial.stats.data import OFF_PROTOCOL
from iabtrial.text import fold


def first_kits(trial: Trial, site: str | None, at: str) -> dict[str, Kit]:
    """The kit that the next participant would get in each open arm. It refuses unless every arm has one."""
    occasion = (trial.events_applied, site, at)
    if trial.upcoming_kits is not None and trial.upcoming_kits[0] == occasion:
        return trial.upcoming_kits[1]
    arms = [arm for arm, is_open in zip(trial.design.arms, trial.open_arms, strict=True) if is_open]
    by_arm = trial.stock.next_kits(site, arms, starting_rank(trial.secret, trial.enrolled + 1, 0), at)
    if len(by_arm) < len(arms):
        raise _short(site, "nobody can be enrolled there. No allocation was made. Ask the pharmacist for more")
    trial.upcoming_kits = (occasion, by_arm)
    return by_arm


def participant_salt(trial: Trial) -> str:
    """The salt for the next participant's ledger entries."""
    return salt(trial.secret, f"participant {trial.enrolled + 1}")


def further_kit(trial: Trial, participant: Participant, needed_arms: Sequence[str], at: str) -> Kit:
    """The participant's next kit, if their site has one of each needed arm. Theirs must be among those."""
    start = starting_rank(trial.secret, participant.sequence, len(participant.kits))
    by_arm = trial.stock.next_kits(participant.site, needed_arms, start, at)
    if len(by_arm) < len(needed_arms):
        raise _short(participant.site, "no kit was dispensed. The pharmacist can send more, or may be able to dispense")
    return by_arm[participant.arm]


def arms_in_use(trial: Trial) -> list[str]:
    """The arms that must all be in stock before blinded staff dispense, so that no refusal sets anyone apart."""
    arms = zip(trial.design.arms, trial.open_arms, trial.assigned, strict=True)
    return [arm for arm, is_open, count in arms if is_open or count]


def _short(site: str | None, consequence: str) -> Conflict:
    where = "There are too few usable kits with no site" if site is None else f"{site} has too few usable kits"
    return Conflict(f"{where}, so {consequence}.", out_of_stock=True)


def hand_out(trial: Trial, kit: Kit, sequence: int, at: str) -> None:
    trial.stock.put(replace(kit, status="dispensed", holder=sequence))
    today = at[:10]
    if trial.kits_cleared_on != today:
        trial.kits_cleared_on = today
        trial.stock.clear_expired(at)


def reported_kit(trial: Trial, participant: Participant, code: str) -> Kit | None:
    """The kit that staff say was taken, or None for `off_protocol`. Any kit of the participant's site can be."""
    if fold(code) == OFF_PROTOCOL:
        return None
    kit = trial.stock.find(code)
    if kit is None or not _is_within_reach(kit, participant):
        # What was sent is not repeated, since it may be an arm's name.
        raise InvalidInput(
            "That is not the code of a kit at this participant's site. In a blinded trial, the treatment is the code "
            f"on the kit that was taken, or {OFF_PROTOCOL!r} if none was.",
            field="treatment",
        )
    return kit


def require_true_kit(trial: Trial, after: Participant) -> None:
    """Fail verification unless a blinded trial's treatment is what its kit held, and an open-label one has no kit."""
    is_an_arm = after.treatment not in (None, OFF_PROTOCOL)
    if (after.kit_taken is not None) != (is_an_arm and trial.design.blinding is not None):
        raise VerificationFailed("its treatment and its kit do not go together")
    if after.kit_taken is not None:
        kit = trial.stock.named(after.kit_taken)
        if kit.arm != after.treatment or not _is_within_reach(kit, after):
            raise VerificationFailed(f"the kit {kit.code!r} held another treatment, or was at another site")


def _is_within_reach(kit: Kit, participant: Participant) -> bool:
    if kit.holder == participant.sequence or participant.sequence in kit.taken_by:
        return True
    return fold(kit.site or "") == fold(participant.site or "")


def is_shared(trial: Trial, before: Participant, after: Participant) -> bool:
    """Whether a change records a kit that someone else is recorded as having taken. That is usually a slip."""
    if after.kit_taken in (None, before.kit_taken):
        return False
    return bool(trial.stock.named(str(after.kit_taken)).taken_by)


def note_taken(trial: Trial, before: Participant, after: Participant) -> None:
    """Record who took which kit. One taken from the stock by mistake leaves it, so that it is never dispensed."""
    if before.kit_taken == after.kit_taken:
        return
    if before.kit_taken is not None:
        kit = trial.stock.named(before.kit_taken)
        trial.stock.put(replace(kit, taken_by=[each for each in kit.taken_by if each != before.sequence]))
    if after.kit_taken is not None:
        kit = trial.stock.named(after.kit_taken)
        status = "taken" if kit.status in ("in_stock", "on_order") else kit.status
        trial.stock.put(replace(kit, status=status, taken_by=[*kit.taken_by, after.sequence]))


def require_blinded(trial: Trial) -> None:
    if trial.design.blinding is None:
        raise Conflict('This trial is open-label, so it has no kits and no code to break. See "blinding".')


def require_new_code(trial: Trial, code: str) -> None:
    """Refuse a reserved or loaded code. Accepting a repeat with the right arm would let a guess be tested."""
    if fold(code) in (OFF_PROTOCOL, "none", BLINDED, *map(fold, trial.design.arms)):
        raise InvalidInput(f"{code!r} is a reserved word or an arm's name, so it cannot be a code.", field="code")
    if trial.stock.find(code) is not None:
        raise InvalidInput(f"The kit {code!r} is already loaded.", field="code")
