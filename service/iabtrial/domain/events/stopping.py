"""The entry that says that a stopping rule was met."""

from typing import Self

from iabtrial.domain.crossings import RuleMet, newly_met, newly_met_in_format_1
from iabtrial.domain.events.base import require_same
from iabtrial.domain.events.change import TrialEvent
from iabtrial.domain.events.conduct import StatusChanged, advise_stopping, owed_pause
from iabtrial.domain.trial import Trial

FULL = RuleMet("maximum_size", None)


class StoppingRuleMet(TrialEvent):
    kind = "stopping_rule_met"

    rule: str
    arm: str | None
    enrolled: int
    outcomes: int

    @classmethod
    def of(cls, trial: Trial, met: RuleMet) -> Self:
        return cls(rule=met.rule, arm=met.arm, enrolled=trial.enrolled, outcomes=trial.sums.outcomes())

    def change(self, trial: Trial, at: str) -> None:
        met = FULL if self.rule == FULL.rule and trial.full else newly_met(trial)
        if trial.format == 1 and met != (self.rule, self.arm):
            met = newly_met_in_format_1(trial)
        require_same("rule and arm", (self.rule, self.arm), met and tuple(met))
        require_same("number enrolled", self.enrolled, trial.enrolled)
        require_same("number of outcomes", self.outcomes, trial.sums.outcomes())
        trial.crossings = [*trial.crossings, self.data() | {"at": at}]
        if self.rule != FULL.rule:
            advise_stopping(trial, f"The {self.rule} rule was met.")

    def sequel(self, trial: Trial) -> StatusChanged | None:
        return owed_pause(trial)


EVENTS = (StoppingRuleMet,)
