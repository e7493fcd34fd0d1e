"""Entries that change what is recorded of a participant."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, ClassVar, Self

from pydantic import Field

from iabtrial.domain.events.base import Category, Fields, TrialEvent, kinds_under, require_same
from iabtrial.domain.participants import changes
from iabtrial.domain.participants.participant import Participant
from iabtrial.domain.participants.transitions import TRANSITIONS, Action, Status
from iabtrial.domain.trial.dispensing import is_shared, note_taken, require_true_kit
from iabtrial.domain.trial.state import Trial
from iabtrial.errors import VerificationFailed
from iabtrial.outcomes.measured import Measured
from iabtrial.stats.data import OFF_PROTOCOL


class Values(Fields):
    treatment: str | None
    outcome: float | None
    status: Status
    revision: int
    event: bool = False
    """Given only with a time to an event, which is then in `outcome`."""
    kit_taken: str | None = None
    salt: str = Field(default="", min_length=1)

    @classmethod
    def of(cls, each: Participant) -> Self:
        blinded: dict[str, Any] = {"kit_taken": each.kit_taken, "salt": each.salt} if each.kits else {}
        timed: dict[str, Any] = {} if each.event is None else {"event": each.event}
        return cls(
            treatment=each.treatment,
            outcome=each.outcome,
            status=each.status,
            revision=each.revision,
            **blinded,
            **timed,
        )

    @property
    def measured(self) -> Measured:
        return Measured(self.outcome, self.event if "event" in self.model_fields_set else None)

    def require(self, what: str, participant: Participant) -> None:
        if ("kit_taken" in self.model_fields_set) != bool(participant.kits):
            raise VerificationFailed(f"its {what} must name the kit taken if, and only if, the trial is blinded")
        recorded = vars(self) | {"event": self.measured.event}
        require_same(what, recorded, {name: getattr(participant, name) for name in recorded})


class ParticipantChange(TrialEvent):
    kind: ClassVar[Action]

    sequence: int
    participant_id: str
    before: Values
    after: Values
    reason: str | None

    def change(self, trial: Trial, at: str) -> None:
        trial.require_unlocked()
        before = trial.roster.assigned(self.participant_id)
        require_same("participant", (self.sequence, self.participant_id), (before.sequence, before.participant_id))
        self.before.require("earlier values", before)
        if self.after.status not in TRANSITIONS[self.kind].get(before.status, ()):
            raise VerificationFailed(f"it cannot lead from {before.status} to {self.after.status}")
        after = self.result(trial, before)
        self.after.require("new values", after)

        note_taken(trial, before, after)
        if trial.design.outcome_kind.is_analysed_as_recorded:
            trial.sums.replace(before, after)
        plan = trial.design.plan_rule
        if plan is not None:
            trial.progress = trial.progress.after_change(trial.design, plan, before, after)
        trial.roster.put(after)

    @abstractmethod
    def result(self, trial: Trial, before: Participant) -> Participant:
        """The participant after this event."""


class DataChange(ParticipantChange):
    def result(self, trial: Trial, before: Participant) -> Participant:
        treatment, measured = self.after.treatment, self.after.measured
        kind = trial.design.outcome_kind
        if treatment not in (None, OFF_PROTOCOL, *trial.design.arms):
            raise VerificationFailed(f"the design has no treatment {treatment!r}")
        # An amendment can narrow the range, and what is already recorded then stands.
        if measured != before.measured:
            kind.check(measured)
        if self.kind == "marked_missing":
            require_same("outcome", measured, kind.when_missing(before.measured))
        if self.kind == "recorded" and before.status == "complete" and not measured.extends(before.measured):
            raise VerificationFailed("it cannot lead from complete to complete, except by longer follow-up")
        after = changes.with_values(kind, before, treatment, measured, missing=self.after.status == "missing")
        if self.kind == "marked_missing":
            after = changes.with_missing_beneath(after)
        if self.after.kit_taken != before.kit_taken:
            after = replace(after, kit_taken=self.after.kit_taken)
        require_true_kit(trial, after)
        if self.reason is None and is_shared(trial, before, after):
            raise VerificationFailed("someone else took that kit, and it has no reason")
        require_same("kind", self.kind, changes.data_action(before, after))
        if self.reason is None and changes.why_correction(before, after):
            raise VerificationFailed("it is a correction, and has no reason")
        return after


class Recorded(DataChange):
    kind = "recorded"
    label = "Data recorded"
    categories = Category.RECORDING


class Corrected(DataChange):
    kind = "corrected"
    label = "Data corrected"
    categories = Category.CORRECTION


class MarkedMissing(DataChange):
    kind = "marked_missing"
    label = "Outcome marked missing"
    categories = Category.CORRECTION


class Withdrawn(ParticipantChange):
    kind = "withdrawn"
    label = "Participant withdrawn"
    categories = Category.ENROLMENT

    reason: str

    def result(self, trial: Trial, before: Participant) -> Participant:
        return changes.marked(before, "withdrawn")


class MarkedInError(ParticipantChange):
    kind = "marked_in_error"
    label = "Marked as assigned in error"
    categories = Category.ENROLMENT

    reason: str

    def result(self, trial: Trial, before: Participant) -> Participant:
        return changes.marked(before, "in_error")


class Reinstated(ParticipantChange):
    kind = "reinstated"
    label = "Participant reinstated"
    categories = Category.ENROLMENT

    reason: str

    def result(self, trial: Trial, before: Participant) -> Participant:
        after = changes.reinstated(trial.design.outcome_kind, before)
        if trial.format == 1 and self.after.status != after.status:
            return changes.reinstated_in_format_1(before)
        return after


_BY_ACTION = {event.kind: event for event in kinds_under(ParticipantChange)}  # type: ignore[type-abstract]


def participant_change(
    action: Action, before: Participant, after: Participant, reason: str | None
) -> ParticipantChange:
    return _BY_ACTION[action](
        sequence=before.sequence,
        participant_id=before.participant_id,
        before=Values.of(before),
        after=Values.of(after),
        reason=reason,
    )
