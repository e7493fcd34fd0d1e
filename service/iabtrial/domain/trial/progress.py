"""How far a group-sequential trial has come: what allocation needs of its analyses, and when the next is due."""

from dataclasses import dataclass, field, replace
from typing import Self

from iabtrial.domain.design.spec import Design
from iabtrial.domain.participants.participant import Participant
from iabtrial.stats.data import OFF_PROTOCOL
from iabtrial.stats.plan.look import Decision
from iabtrial.stats.plan.schedule import Plan
from iabtrial.stats.plan.timing import Standing


@dataclass(frozen=True, kw_only=True)
class Progress:
    settled: int = 0
    """Participants who are no longer pending."""
    with_outcome: int = 0
    """Participants who count in intention to treat."""
    analysed: int = 0
    """Those in the effects of treatment received. Follow-up times are not counted, since they can still grow."""
    looks: list[int] = field(default_factory=list)
    """The size of each analysis so far."""
    decisions: list[Decision] = field(default_factory=list)
    finished: bool = False
    """Whether an analysis was final, or showed efficacy. None follows."""
    could_enrol: bool = False
    """Whether the latest analysis came before enrolment ended, so that its advice could be taken."""
    resumed: bool = False
    """Whether enrolment was resumed since the latest analysis, which sets its advice aside."""
    pause_owed: str | None = None
    """The reason for an automatic pause that could not be made, because enrolment was already paused."""
    target: list[float] | None = None
    dropped: list[str] = field(default_factory=list)
    """Arms that an analysis closed. They are kept apart from those closed by hand, which blinded admins may know of."""
    tally: list[int] = field(default_factory=list)
    """How near each interim analysis is, for an `InterimTiming` that keeps count."""
    harmful: list[str] = field(default_factory=list)
    """The treatments that have crossed a harm boundary which the design names."""
    harm_advised: bool = False
    """Whether an analysis has found that every open treatment is among those."""

    def stored(self) -> dict[str, object]:
        """As the trial's row holds it. Until a treatment is harmful, that is as format 2 held it."""
        fields = dict(vars(self))
        if not self.harmful:
            del fields["harmful"], fields["harm_advised"]
        return fields

    def outcomes(self, estimand: str) -> int:
        return self.with_outcome if estimand == "itt" else self.analysed

    def after_change(self, design: Design, plan: Plan, before: Participant, after: Participant) -> Self:
        was, now = _standing(before), _standing(after)
        return replace(
            self,
            settled=self.settled + now.settled - was.settled,
            with_outcome=self.with_outcome + after.has_outcome - before.has_outcome,
            analysed=self.analysed + _is_analysed(design, after) - _is_analysed(design, before),
            tally=design.outcome_kind.timing.tally_after(plan, self.tally, after.sequence, was, now),
        )


def _standing(participant: Participant) -> Standing:
    outcome = participant.outcome if participant.has_outcome else None
    return Standing(settled=participant.status != "pending", outcome=outcome)


def _is_analysed(design: Design, participant: Participant) -> bool:
    is_left_out = participant.treatment == OFF_PROTOCOL and design.off_protocol == "exclude"
    is_follow_up = participant.event is not None
    return participant.has_treatment_and_outcome and not is_left_out and not is_follow_up
