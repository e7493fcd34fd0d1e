"""Entries about a double-blind trial's kits, and about breaking its code."""

from dataclasses import replace
from typing import Literal

from pydantic import Field

from iabtrial.domain.events.base import Category, Fields, TrialEvent, require_same
from iabtrial.domain.participants.participant import Participant
from iabtrial.domain.participants.transitions import MARKS
from iabtrial.domain.supply.kit_lists import checked_expiry, checked_site
from iabtrial.domain.supply.kits import Kit, rank_of, salt
from iabtrial.domain.trial.dispensing import further_kit, hand_out, require_blinded, require_new_code
from iabtrial.domain.trial.state import Trial
from iabtrial.errors import Conflict, VerificationFailed
from iabtrial.text import fold

DeliveryStatus = Literal["in_stock", "on_order"]
Mark = Literal["damaged", "lost", "in_stock"]


class LoadedKit(Fields):
    code: str
    arm: str
    site: str | None
    expires: str | None


def list_salt(trial: Trial) -> str:
    return salt(trial.secret, f"kits {trial.kits_loaded}")


class KitsLoaded(TrialEvent):
    """A list, or a part of a long one."""

    kind = "kits_loaded"
    label = "Kits loaded"
    categories = Category.SUPPLY

    kits: list[LoadedKit] = Field(min_length=1)
    status: DeliveryStatus
    salt: str

    def change(self, trial: Trial, at: str) -> None:
        require_blinded(trial)
        trial.require_unlocked()
        require_same("salt", self.salt, list_salt(trial))
        _require_distinct([each.code for each in self.kits])
        for each in self.kits:
            require_new_code(trial, each.code)
            require_same("site", each.site, checked_site(trial.design, each.site))
            require_same("expiry", each.expires, checked_expiry(each.expires, at))
            if each.arm not in trial.design.arms:
                raise VerificationFailed(f"the design has no arm {each.arm!r}")

        for each in self.kits:
            rank = rank_of(trial.secret, each.code)
            trial.stock.put(Kit(trial.id, each.code, each.arm, each.site, each.expires, rank, self.status))
        trial.kits_loaded += len(self.kits)


class KitsChange(TrialEvent):
    codes: list[str] = Field(min_length=1)
    reason: str

    def kits(self, trial: Trial) -> list[Kit]:
        trial.require_unlocked()
        _require_distinct(self.codes)
        return [trial.stock.named(code) for code in self.codes]


class KitsMoved(KitsChange):
    kind = "kits_moved"
    label = "Kits moved"
    categories = Category.SUPPLY

    site: str | None

    def change(self, trial: Trial, at: str) -> None:
        kits = self.kits(trial)
        require_same("site", self.site, checked_site(trial.design, self.site))
        for kit in kits:
            if kit.status not in ("in_stock", "on_order"):
                raise Conflict(f"The kit {kit.code!r} is not in stock, so it cannot be moved.", field="codes")
        for kit in kits:
            trial.stock.put(replace(kit, site=self.site))


class KitsMarked(KitsChange):
    kind = "kits_marked"
    label = "Kits marked"
    categories = Category.SUPPLY

    status: Mark

    def change(self, trial: Trial, at: str) -> None:
        kits = self.kits(trial)
        for kit in kits:
            if kit.holder is not None or kit.taken_by:
                advice = "If a participant needs another, replace it."
                raise Conflict(f"The kit {kit.code!r} was dispensed or taken. {advice}", field="codes")
            if self.status == "in_stock" and kit.has_expired(at):
                raise Conflict(f"The kit {kit.code!r} has expired.", field="codes")
        for kit in kits:
            trial.stock.put(replace(kit, status=self.status))


class AboutParticipant(TrialEvent):
    sequence: int
    participant_id: str
    reason: str

    def participant(self, trial: Trial) -> Participant:
        require_blinded(trial)
        found = trial.roster.assigned(self.participant_id)
        require_same("participant", (self.sequence, self.participant_id), (found.sequence, found.participant_id))
        return found


class KitDispensed(AboutParticipant):
    """A participant's second or later kit. The first is in their assignment."""

    kind = "kit_dispensed"
    label = "Another kit dispensed"
    categories = Category.SUPPLY

    kit: str
    last_kit: str
    last_kit_was: Literal["used", "lost", "damaged"]

    def change(self, trial: Trial, at: str) -> None:
        participant = self.participant(trial)
        require_dispensable(trial, participant)
        require_same("last kit", self.last_kit, participant.kit)
        kit = further_kit(trial, participant, [participant.arm], at)
        require_same("kit", self.kit, kit.code)

        if self.last_kit_was != "used":
            trial.stock.put(replace(trial.stock.named(self.last_kit), status=self.last_kit_was))
        hand_out(trial, kit, participant.sequence, at)
        trial.roster.put(replace(participant, kits=[*participant.kits, kit.code]))


def require_dispensable(trial: Trial, participant: Participant) -> None:
    trial.require_unlocked()
    if participant.status in MARKS:
        problem = "has withdrawn" if participant.status == "withdrawn" else "was assigned in error"
        raise Conflict(f"Participant {participant.participant_id!r} {problem}, so gets no more kits.")


class CodeBroken(AboutParticipant):
    """The actor was shown this participant's arm. It can happen in any status of the trial or the participant."""

    kind = "code_broken"
    label = "Emergency code-break"
    categories = Category.CODE_BREAK

    def change(self, trial: Trial, at: str) -> None:
        self.participant(trial)


def _require_distinct(codes: list[str]) -> None:
    if len(set(map(fold, codes))) < len(codes):
        raise VerificationFailed("it names a kit twice")
