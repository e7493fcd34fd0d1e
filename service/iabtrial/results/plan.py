"""A planned trial's part of the analysis: the decision of its latest look, in figures and in words."""

from collections.abc import Iterator, Sequence
from math import isclose

from iabtrial.domain.look import Comparison, Look
from iabtrial.results.document import (
    UNBOUNDED,
    Contrast,
    Finding,
    PlanResult,
    Settings,
    SinceStop,
    Stopping,
    UpcomingLook,
)
from iabtrial.results.estimates import Fits
from iabtrial.results.look import comparisons, in_estimand
from iabtrial.results.phrases import quoted
from iabtrial.results.sample import Sample
from iabtrial.stats.plan import Plan

_SPENDING = {
    "obrien-fleming": "O'Brien–Fleming",
    "pocock": "Pocock",
    "hwang-shih-decani": "Hwang–Shih–DeCani",
    "power": "power-family",
}


def plan_result(
    plan: Plan, looks: Sequence[Look], arms: Sequence[str], sample: Sample, fits: Fits, cohort: int | None = None
) -> PlanResult:
    """With a time to an event, the sample is of the first `cohort` participants, who all count as outcomes."""
    latest = looks[-1] if looks else None
    outcomes = int(in_estimand(plan, sample).sum()) if cohort is None else cohort
    upcoming = _upcoming(plan, looks)
    return PlanResult(
        decision=latest.decision if latest else "continue",
        winner=latest.winner if latest else None,
        shown=latest.shown if latest else [],
        message=_decision_in_words(plan, latest, arms[0], upcoming),
        estimand=plan.estimand,
        margin=plan.margin,
        confidence=1 - 2 * plan.alpha,
        outcomes=outcomes,
        looks=list(looks),
        upcoming=upcoming,
        since_stop=_since_stop(plan, latest, outcomes, fits),
    )


def with_plan_intervals(contrasts: list[Contrast], looks: Sequence[Look]) -> list[Contrast]:
    """A plan's interval holds only at a look, so each is the latest look's."""
    changed = []
    for pair, contrast in enumerate(contrasts):
        effect, itt = UNBOUNDED, UNBOUNDED
        if looks:
            comparison = looks[-1].comparisons[pair]
            effect, itt = comparison.effect.interval, comparison.itt.interval
        parts = {
            "effect": contrast.effect.model_copy(update={"plan_interval": effect}),
            "adaptive_itt": contrast.adaptive_itt.model_copy(update={"plan_interval": itt}),
        }
        changed.append(contrast.model_copy(update=parts))
    return changed


def plan_recommendation(plan: Plan, result: PlanResult) -> Stopping:
    """The decision, in the terms of the stopping rules."""
    message, rules = result.message, _rules_in_words(plan)
    if result.decision == "continue":
        return Stopping(recommendation="continue", message=message, rules=rules)
    if result.decision == "efficacy":
        return Stopping(recommendation="stop", rule="superiority", arm=result.winner, message=message, rules=rules)
    if result.decision == "futility":
        return Stopping(recommendation="stop", rule="futility", message=message, rules=rules)
    was_full = result.looks[-1].enrolled >= plan.size
    return Stopping(recommendation="stop", rule="maximum_size" if was_full else None, message=message, rules=rules)


def plan_warnings(plan: Plan, result: PlanResult, settings: Settings) -> Iterator[Finding]:
    if settings.looks_assumed:
        message = (
            "The data do not say when the looks were taken, so outcomes are taken to have arrived in the order of the "
            "rows, with every look on time. The service's CSV export has the looks as they were."
        )
        yield Finding(code="looks_assumed", message=message)
    if not result.looks:
        return
    latest = result.looks[-1]
    if latest.final and latest.enrolled < plan.size and latest.decision == "efficacy":
        message = (
            f"Enrolment ended at {latest.enrolled:,} of {plan.size:,} participants, and the final look spent all the "
            "error rate that was left. That is valid only if results played no part in ending it."
        )
        yield Finding(code="ended_early", message=message)
    if result.since_stop is not None and not result.since_stop.agrees:
        message = (
            f"The data have changed since look {latest.number}, and would no longer give its result. The look stands "
            "as it was recorded. Report both, and check any corrections in the audit trail."
        )
        yield Finding(code="changed_since_stop", message=message)


def _upcoming(plan: Plan, looks: Sequence[Look]) -> list[UpcomingLook]:
    if looks and (looks[-1].final or looks[-1].decision == "efficacy"):
        return []
    schedule = plan.schedule([look.outcomes for look in looks])
    return [
        UpcomingLook(outcomes=each.outcomes, boundary=each.boundary, futility_boundary=each.futility_boundary)
        for each in schedule[len(looks) :]
    ]


def _since_stop(plan: Plan, latest: Look | None, outcomes: int, fits: Fits) -> SinceStop | None:
    if latest is None or latest.decision == "continue":
        return None
    now = comparisons(plan, fits, [each.arm for each in latest.comparisons], latest.boundary)
    if outcomes == latest.outcomes and all(map(_has_same_z, latest.comparisons, now)):
        return None
    passing = {each.arm for each in now if each.z is not None and each.z > latest.boundary} - set(latest.closed_arms)
    agrees = passing >= set(latest.shown) if latest.shown else not passing
    return SinceStop(outcomes=outcomes, comparisons=now, agrees=agrees)


def _has_same_z(then: Comparison, now: Comparison) -> bool:
    if then.z is None or now.z is None:
        return then.z == now.z
    return isclose(then.z, now.z, rel_tol=1e-9, abs_tol=1e-9)


def _decision_in_words(plan: Plan, latest: Look | None, control: str, upcoming: list[UpcomingLook]) -> str:
    if latest is None:
        return f"No look has been taken yet. {_next_in_words(upcoming)}"
    look = "The final look" if latest.final else f"Look {latest.number}"
    look = f"{look}, at {latest.outcomes:,} outcomes,"
    claim = _claim(plan, f"“{control}”")
    verb = "being assigned" if plan.estimand == "itt" else "taking"
    if latest.decision == "efficacy":
        others = [arm for arm in latest.shown if arm != latest.winner]
        also = f" It shows the same of {quoted(others)}, but “{latest.winner}” has the best estimate." if others else ""
        return f"{look} shows that {verb} “{latest.winner}” is {claim}.{also}"
    if latest.decision == "futility":
        return (
            f"{look} finds that the trial is unlikely ever to show a treatment to be {claim}. "
            "This is advice: the error rate holds if the trial goes on."
        )
    if latest.decision == "not_shown":
        return f"{look} does not show any treatment to be {claim}. That does not prove that none is."
    closed = f" It closed {quoted(latest.dropped)} as futile." if latest.dropped else ""
    return f"{look} gives no reason to stop.{closed} {_next_in_words(upcoming)}"


def _next_in_words(upcoming: list[UpcomingLook]) -> str:
    if len(upcoming) == 1:
        return "The final look comes when enrolment has ended and nothing is pending."
    return f"The next is due at {upcoming[0].outcomes:,} outcomes."


def _claim(plan: Plan, control: str) -> str:
    if plan.margin < 0:
        return f"no worse than {control} by {-plan.margin:g} or more"
    if plan.margin > 0:
        return f"better than {control} by more than {plan.margin:g}"
    return f"better than {control}"


def _rules_in_words(plan: Plan) -> list[str]:
    verb = "being assigned" if plan.estimand == "itt" else "taking"
    count = len(plan.interim_counts) + 1
    looks = "One look, at the end."
    if count > 1:
        looks = f"{count} planned looks, with {_SPENDING[plan.spending.family]} spending."
    rules = [
        f"Efficacy: {verb} the leading treatment is {_claim(plan, 'the control')}. "
        f"One-sided error rate {plan.alpha:g} over all treatments and looks.",
        looks,
    ]
    if plan.futility:
        rules.append("Futility, as advice: no open treatment is likely to be shown by the end.")
    if plan.drop_arms:
        rules.append("A futile arm closes, unless it is needed to measure another treatment's effect.")
    return rules
