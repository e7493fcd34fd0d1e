"""How far a planned trial has come: all that a draw needs of its looks, and all that says when the next is due."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from iabtrial.domain.design.spec import Design
from iabtrial.domain.participants.participant import Participant
from iabtrial.stats import survival
from iabtrial.stats.data import OFF_PROTOCOL, TrialData
from iabtrial.stats.plan import Decision, Plan


@dataclass(frozen=True, kw_only=True)
class Progress:
    settled: int = 0
    """Participants who are no longer pending."""
    with_outcome: int = 0
    """Those in ITT."""
    analysed: int = 0
    """Those in the effects."""
    looks: list[int] = field(default_factory=list)
    """The outcomes at each look so far."""
    decisions: list[Decision] = field(default_factory=list)
    finished: bool = False
    """Whether a look was final, or showed efficacy. None follows."""
    could_enrol: bool = False
    """Whether the latest look came before enrolment ended, so that its advice could be taken."""
    resumed: bool = False
    """Whether enrolment was resumed since the latest look, which sets its advice aside."""
    pause_owed: str | None = None
    """The reason for an automatic pause that could not be made, because enrolment was already paused."""
    target: list[float] | None = None
    dropped: list[str] = field(default_factory=list)
    """Arms that a look closed. They are kept apart from those closed by hand, which blinded admins may know of."""
    tally: list[int] = field(default_factory=list)
    """For a time to an event, how near each interim look is: see `stats.survival`. It is empty at first."""

    def due_cohort(self, plan: Plan) -> int | None:
        """For a time to an event, how many participants the interim look that is due covers."""
        return survival.due_cohort(plan, self.tally or survival.empty_tally(plan), self.looks)

    def outcomes(self, estimand: str) -> int:
        return self.with_outcome if estimand == "itt" else self.analysed

    def after_change(self, design: Design, before: Participant, after: Participant) -> Self:
        return replace(
            self,
            settled=self.settled + _is_settled(after) - _is_settled(before),
            with_outcome=self.with_outcome + after.has_outcome - before.has_outcome,
            analysed=self.analysed + _is_analysed(design, after) - _is_analysed(design, before),
            tally=self._tally_after(design, before, after),
        )

    def _tally_after(self, design: Design, before: Participant, after: Participant) -> list[int]:
        plan, horizon = design.plan_rule, design.outcome.rules.compared_at
        if plan is None or horizon is None:
            return []
        tally = self.tally or survival.empty_tally(plan)
        return survival.tally_after(plan, tally, after.sequence, _standing(before, horizon), _standing(after, horizon))

    def recounted(self, plan: Plan, horizon: survival.Horizon, everyone: TrialData) -> Self:
        """For when an amendment may have moved the looks of a time to an event."""
        settled = np.asarray(everyone.status != "pending")
        followed = (everyone.status != "in_error") & (everyone.outcome >= horizon.time)
        return replace(self, tally=survival.tally_of(plan, settled, followed))


def _standing(participant: Participant, horizon: survival.Horizon) -> survival.Standing:
    followed = participant.has_outcome and survival.is_followed_to(participant.outcome, horizon.time)
    return survival.Standing(_is_settled(participant), followed)


def _is_settled(participant: Participant) -> bool:
    return participant.status != "pending"


def _is_analysed(design: Design, participant: Participant) -> bool:
    is_left_out = participant.treatment == OFF_PROTOCOL and design.off_protocol == "exclude"
    return participant.counts and not is_left_out
