"""Entries for a met stopping rule and for an interim or final analysis, and the rule for when one is due."""

from dataclasses import replace
from typing import Literal, Self

from iabtrial.domain.events.base import Category, Fields, TrialEvent, require_same
from iabtrial.domain.events.conduct import StatusChanged, advise_stopping, owed_pause
from iabtrial.domain.trial.look import Look
from iabtrial.domain.trial.state import Trial
from iabtrial.domain.trial.stopping_rules import RuleMet, newly_met, newly_met_in_format_1
from iabtrial.errors import VerificationFailed
from iabtrial.stats.plan.schedule import Plan


def due_analysis(trial: Trial) -> Literal["interim", "final"] | None:
    """Which analysis is due, if any. This reads only counts, so its cost never grows."""
    plan, progress = trial.design.plan_rule, trial.progress
    if plan is None or progress.finished or not trial.enrolled or _is_stopped_for_futility(trial):
        return None
    is_followed_up = trial.enrolment_ended and progress.settled == trial.enrolled
    if is_followed_up or trial.status == "locked":
        return "final"
    if trial.design.outcome_kind.timing.has_every_outcome(plan, progress.outcomes(plan.estimand)):
        return "final"
    if analysis_size(trial, plan, final=False) is not None:
        return "interim"
    return None


def analysis_size(trial: Trial, plan: Plan, *, final: bool) -> int | None:
    """The `outcomes` of the analysis that is due, which its information fraction is counted in."""
    timing, progress = trial.design.outcome_kind.timing, trial.progress
    outcomes = progress.outcomes(plan.estimand)
    if final:
        return timing.size(trial.enrolled, outcomes)
    return timing.interim_due(plan, outcomes, progress.tally, progress.looks)


def _is_stopped_for_futility(trial: Trial) -> bool:
    """Whether non-binding advice of futility was taken, by pausing or closing the trial short of its sample size."""
    progress = trial.progress
    was_advised = progress.decisions[-1:] == ["futility"] and progress.could_enrol and not progress.resumed
    return was_advised and trial.status != "open" and not trial.full


class LookTaken(TrialEvent, Look):
    """An interim or final analysis. Applying it checks that it was due, and `verify` works out its figures again."""

    model_config = Fields.model_config

    kind = "look_taken"
    label = "Interim or final analysis"
    categories = Category.ANALYSIS

    def change(self, trial: Trial, at: str) -> None:
        plan, progress = trial.design.plan_rule, trial.progress
        due = due_analysis(trial)
        if plan is None or due is None:
            raise VerificationFailed("no analysis was due")
        require_same("analysis number", self.number, len(progress.looks) + 1)
        require_same("finality", self.final, due == "final")
        require_same("number enrolled", self.enrolled, trial.enrolled)
        require_same("number of outcomes", self.outcomes, analysis_size(trial, plan, final=self.final))

        trial.progress = replace(
            progress,
            looks=[*progress.looks, self.outcomes],
            decisions=[*progress.decisions, self.decision],
            finished=self.final or self.decision == "efficacy",
            could_enrol=not trial.enrolment_ended,
            resumed=False,
            target=self.target,
            dropped=[*progress.dropped, *self.dropped],
        )
        if self.dropped and trial.design.balance is None:
            trial.end_blocks()
        # A DMC that resumed has already weighed this advice.
        is_news = self.decision not in ("continue", *progress.decisions)
        if is_news and not trial.full:
            advise_stopping(trial, f"Look {self.number} advised stopping for {self.decision}.")

    def sequel(self, trial: Trial) -> StatusChanged | None:
        return owed_pause(trial)


FULL = RuleMet("maximum_size", None)


class StoppingRuleMet(TrialEvent):
    kind = "stopping_rule_met"
    label = "Stopping rule met"
    categories = Category.ANALYSIS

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
