"""Rebuilds a trial from its ledger alone, redoing every draw."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from iabtrial.domain.participant import Participant
from iabtrial.domain.trial import Trial, commitment
from iabtrial.errors import VerificationFailed
from iabtrial.text import canonical, fold

TOLERANCE = 1e-9
"""Linear algebra differs in its last bits between machines."""


class Replay:
    def __init__(self, first: Mapping[str, Any], secret: str) -> None:
        data = json.loads(first["data"])
        if first["kind"] != "trial_created":
            raise VerificationFailed("a ledger must start with the trial's creation")
        if commitment(secret) != data["secret_sha256"]:
            raise VerificationFailed("the stored secret is not the one that the trial was created with")
        self.trial = Trial(first["chain"], first["at"], canonical(data["design"]), secret)
        self.participants: list[Participant] = []
        self._keys: set[str] = set()

    def apply(self, entry: Mapping[str, Any]) -> None:
        trial, data = self.trial, json.loads(entry["data"])
        match entry["kind"]:
            case "assigned":
                self._assign(Participant(trial_id=trial.id, assigned_at=entry["at"], **data))
            case "recorded" | "corrected" | "marked_missing" | "withdrawn" | "marked_in_error" | "reinstated":
                before = self.participants[data["sequence"] - 1]
                _same("participant", data["participant_id"], before.participant_id)
                _same("earlier values", data["before"], before.recorded())
                after = self.participants[before.sequence - 1] = replace(before, **data["after"])
                trial.change_participant(before, after)
            case "status_changed":
                trial.change_status(data["after"])
            case "arm_closed":
                trial.close_arm(data["arm"])
            case "design_revised" | "design_amended":
                trial.change_design(json.loads(trial.design_text) | data["after"])
                _same("amendment number", data["number"], trial.amendment)
            case "stopping_rule_met":
                trial.crossings.append(data | {"at": entry["at"]})
            # Reads, exports and changes of access leave the trial as it was.

    def _assign(self, participant: Participant) -> None:
        if fold(participant.participant_id) in self._keys:
            raise VerificationFailed(f"participant {participant.participant_id!r} is assigned twice")
        draw = self.trial.draw(participant.site, participant.strata)
        _same("sequence number", participant.sequence, self.trial.enrolled)
        for name in ("probabilities", "target"):
            recorded, redone = getattr(participant, name), getattr(draw, name)
            if not all(abs(a - b) <= TOLERANCE for a, b in zip(recorded, redone, strict=True)):
                _same(name, recorded, redone)
        _same("arm", participant.arm, self.trial.design.arms[draw.arm])
        self._keys.add(fold(participant.participant_id))
        self.participants.append(participant)


def _same(what: str, recorded: object, replayed: object) -> None:
    if recorded != replayed:
        raise VerificationFailed(f"it records the {what} {recorded!r}, but the replay gives {replayed!r}")
