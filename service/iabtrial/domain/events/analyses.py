"""Entries for a met stopping rule and for an interim or final analysis, and the rule for when one is due."""

from dataclasses import replace
from typing import Literal, Self

from pydantic import Field

from iabtrial.domain.design.plan import MAX_LOOKS
from iabtrial.domain.events.base import Category, Fields, TrialEvent, require_same
from iabtrial.domain.events.conduct import StatusChanged, advise_stopping, owed_pause
from iabtrial.domain.trial.analysis_data import trial_data
from iabtrial.domain.trial.look import Look, ReviewedLook
from iabtrial.domain.trial.state import Trial
from iabtrial.domain.trial.stopping_rules import RuleMet, newly_met, newly_met_in_format_1
from iabtrial.errors import Conflict, VerificationFailed, mentioning
from iabtrial.stats.plan.harm import all_open_crossed
from iabtrial.stats.plan.schedule import Plan


def due_analysis(trial: Trial) -> Literal["interim", "final"] | None:
    """Which analysis is due, if any. This reads only counts, so its cost never grows."""
    plan, progress = trial.design.plan_rule, trial.progress
    if plan is None or not trial.enrolled or _has_stopped(trial):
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
    return trial.meeting_size or timing.interim_due(plan, outcomes, progress.tally, progress.looks)


def _has_stopped(trial: Trial) -> bool:
    return trial.progress.finished or _is_stopped_for_futility(trial)


def awaits_final(trial: Trial) -> bool:
    """Whether the trial was closed after advice of futility, but not on it, so that its final analysis is to come."""
    was_advised = trial.progress.decisions[-1:] == ["futility"]
    return trial.status == "closed" and was_advised and not _is_stopped_for_futility(trial)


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

    harmful: list[str] = Field([])
    """The treatments that crossed the harm boundary. Only a design that names one records them."""

    @classmethod
    def of(cls, trial: Trial, look: ReviewedLook) -> Self:
        plan = trial.design.plan
        if plan is not None and plan.names_harm:
            return cls(**dict(look.record), harmful=look.harmful)
        return cls(**dict(look.record))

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
            harmful=list(dict.fromkeys([*progress.harmful, *self.harmful])),
        )
        trial.meeting_size = None
        if self.dropped and trial.design.balance is None:
            trial.end_blocks()
        # A DMC that resumed has already weighed this advice.
        is_news = self.decision not in ("continue", *progress.decisions)
        if is_news and not trial.full:
            advise_stopping(trial, f"Look {self.number} advised stopping for {self.decision}.")
        if _all_harmful(trial) and not progress.harm_advised:
            trial.progress = replace(trial.progress, harm_advised=True)
            if not trial.full:
                advise_stopping(trial, f"Interim analysis {self.number} advised stopping for harm.")

    def sequel(self, trial: Trial) -> StatusChanged | None:
        return owed_pause(trial)


def _all_harmful(trial: Trial) -> bool:
    treatments = zip(trial.design.arms[1:], trial.open_arms[1:], strict=True)
    return all_open_crossed([arm for arm, is_open in treatments if is_open], trial.progress.harmful)


class MeetingCalled(TrialEvent):
    """A request for an interim analysis now. One entry always follows, so the ledger's length says nothing."""

    kind = "meeting_called"
    label = "Interim analysis requested for a meeting"
    categories = Category.CONDUCT

    reason: str

    @staticmethod
    def require_allowed(trial: Trial) -> None:
        """Refuse on the grounds that the trial office can see for itself, and on no others."""
        plan = trial.design.plan
        if plan is None or not plan.meetings:
            raise Conflict(mentioning("Only a group-sequential design with {plan.meetings} has analyses on request."))
        trial.require_unlocked()
        if not trial.enrolled:
            raise Conflict("Nobody is enrolled, so there is nothing to analyse.")

    def change(self, trial: Trial, at: str) -> None:
        self.require_allowed(trial)
        trial.meeting_size = _meeting_size(trial)

    def sequel(self, trial: Trial) -> "NoAnalysisMade | None":
        if trial.meeting_size:
            return None
        return NoAnalysisMade(cause=_why_no_more_analyses(trial) or "no_new_outcomes")


NoAnalysisCause = Literal["stopped", "too_many", "no_new_outcomes"]


class NoAnalysisMade(TrialEvent):
    """What follows a meeting's request in place of an analysis."""

    kind = "no_analysis_made"
    label = "No interim analysis was made"
    categories = Category.ANALYSIS

    cause: NoAnalysisCause

    def change(self, trial: Trial, at: str) -> None:
        """Nothing changes."""


def _why_no_more_analyses(trial: Trial) -> NoAnalysisCause | None:
    if _has_stopped(trial):
        return "stopped"
    return "too_many" if len(trial.progress.looks) >= MAX_LOOKS else None


def _meeting_size(trial: Trial) -> int | None:
    """The size of an interim analysis of the data as they stand, if one can be made and would add to the last."""
    plan, progress = trial.design.plan_rule, trial.progress
    if plan is None or _why_no_more_analyses(trial):
        return None
    timing = trial.design.outcome_kind.timing
    size = timing.size(timing.size_now(trial_data(trial), progress.looks), progress.outcomes(plan.estimand))
    return size if max(progress.looks, default=0) < size < plan.size else None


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
