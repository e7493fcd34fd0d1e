"""A planned trial's part of the analysis: the decision of its latest look."""

from collections.abc import Iterator, Sequence
from math import isclose

from iabtrial.domain.trial.look import Comparison, Look
from iabtrial.findings import Finding
from iabtrial.results.conditions import conditions, with_conditions
from iabtrial.results.document import (
    UNBOUNDED,
    AnalysisSettings,
    ArmFlow,
    Condition,
    Contrast,
    PlanResult,
    SinceStop,
    Stopping,
    UpcomingLook,
)
from iabtrial.results.estimates import Fits
from iabtrial.results.kept_in import Grounds
from iabtrial.results.look import comparisons, in_estimand
from iabtrial.results.phrases import quoted
from iabtrial.results.plan_words import decision_in_words, next_in_words, rules_in_words
from iabtrial.results.sample import Sample
from iabtrial.stats.data import TrialData
from iabtrial.stats.plan import Plan
from iabtrial.stats.plan.look import efficacy_claim, futility_claim


def plan_conditions(
    plan: Plan, data: TrialData, settings: AnalysisSettings, grounds: Grounds, flow: list[ArmFlow]
) -> list[Condition]:
    """What the latest look's decision rests on: that the winner is shown, or that every open treatment is futile."""
    if not settings.looks:
        return []
    latest = settings.looks[-1]
    claims, winner = [], None
    if latest.winner is not None:
        winner = data.arms.index(latest.winner)
        claims = [efficacy_claim(plan, basis, winner, latest.boundary) for basis in grounds.bases]
    elif latest.decision == "futility" and latest.futility_boundary is not None:
        futile = [data.arms.index(arm) for arm in latest.futile]
        claims = [
            futility_claim(plan, basis, arm, latest.futility_boundary) for basis in grounds.bases for arm in futile
        ]
    return conditions(claims, winner, grounds, data, flow, settings)


def plan_result(
    plan: Plan,
    data: TrialData,
    settings: AnalysisSettings,
    sample: Sample,
    fits: Fits,
    grounds: Grounds,
    rests_on: list[Condition],
    covered: int,
) -> PlanResult:
    """The sample is drawn from the first `covered` participants."""
    looks = settings.looks
    latest = looks[-1] if looks else None
    outcomes = settings.kind.timing.size(covered, int(in_estimand(plan, sample).sum()))
    upcoming = _upcoming(plan, looks)
    enrolment_ended = settings.is_closed or len(data.assigned) >= plan.size
    message = decision_in_words(plan, latest, data.arms[0], next_in_words(upcoming, enrolment_ended))
    early = _shown_by_ending_early(plan, looks, data)
    if early:
        message += f" For {quoted(early)}, that holds only if results played no part in ending the trial early."
    since_stop = _since_stop(plan, latest, outcomes, fits, grounds)
    if since_stop is not None and rests_on:
        message += " What follows is judged on the data as they now stand."
    return PlanResult(
        decision=latest.decision if latest else "continue",
        winner=latest.winner if latest else None,
        shown=latest.shown if latest else [],
        message=with_conditions(message, rests_on),
        enrolment_ended=enrolment_ended,
        estimand=plan.estimand,
        margin=plan.margin,
        confidence=1 - 2 * plan.alpha,
        outcomes=outcomes,
        looks=list(looks),
        upcoming=upcoming,
        since_stop=since_stop,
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


def plan_recommendation(plan: Plan, result: PlanResult, rests_on: list[Condition]) -> Stopping:
    """The decision, in the terms of the stopping rules."""
    stopping = Stopping(
        recommendation="continue" if result.decision == "continue" else "stop",
        arm=result.winner,
        message=result.message,
        rules=rules_in_words(plan),
        conditions=rests_on,
    )
    if not result.looks:
        return stopping
    latest = result.looks[-1]
    rule = {"efficacy": "superiority", "futility": "futility"}.get(latest.decision)
    if latest.decision == "not_shown" and latest.enrolled >= plan.size:
        rule = "maximum_size"
    withheld = None
    if latest.withheld and latest.decision != "efficacy":
        withheld = "wrong_way" if set(latest.withheld) & set(latest.backwards) else "left_out"
    return stopping.model_copy(update={"rule": rule, "withheld": withheld, "final": latest.final})


def plan_warnings(plan: Plan, result: PlanResult, data: TrialData, settings: AnalysisSettings) -> Iterator[Finding]:
    if settings.looks_assumed:
        message = (
            "The data do not say when the looks were taken, so outcomes are taken to have arrived in the order of the "
            "rows, with every look on time. The service's CSV export has the looks as they were."
        )
        yield Finding(code="looks_assumed", message=message)
    if not result.looks:
        return
    latest = result.looks[-1]
    if _shown_by_ending_early(plan, result.looks, data):
        message = (
            f"The trial ended at {latest.outcomes:,} of {plan.size:,} outcomes, and the final look spent all the "
            "error rate that was left. An interim look at the same data would not have shown as much. If anyone who "
            "ended the trial knew its results, the stated error rate does not hold."
        )
        yield Finding(code="ended_early", message=message)
    if result.since_stop is not None and not result.since_stop.agrees:
        message = (
            f"The data have changed since look {latest.number}, and would no longer give its result. The look stands "
            "as it was recorded. Report both, and check any corrections in the audit trail."
        )
        yield Finding(code="changed_since_stop", message=message)


def _shown_by_ending_early(plan: Plan, looks: Sequence[Look], data: TrialData) -> list[str]:
    """The treatments that a trial cut short shows only because its final look spent all the error that was left.

    It is cut short by closing it below its size, or by locking it while anyone is pending.
    """
    if not looks or not looks[-1].final:
        return []
    *earlier, last = looks
    if last.enrolled >= plan.size and not data.pending.any():
        return []
    boundary = plan.boundary([look.outcomes for look in earlier], last.outcomes, final=False)
    return [each.arm for each in last.comparisons if each.arm in last.shown and not _passes(each, boundary)]


def _upcoming(plan: Plan, looks: Sequence[Look]) -> list[UpcomingLook]:
    if looks and (looks[-1].final or looks[-1].decision == "efficacy"):
        return []
    schedule = plan.schedule([look.outcomes for look in looks])
    return [
        UpcomingLook(outcomes=each.outcomes, boundary=each.boundary, futility_boundary=each.futility_boundary)
        for each in schedule[len(looks) :]
    ]


def _since_stop(plan: Plan, latest: Look | None, outcomes: int, fits: Fits, grounds: Grounds) -> SinceStop | None:
    if latest is None or latest.decision == "continue":
        return None
    now = comparisons(plan, fits, grounds, [each.arm for each in latest.comparisons], latest.boundary)
    if outcomes == latest.outcomes and all(map(_has_same_z, latest.comparisons, now)):
        return None
    passing = {each.arm for each in now if _passes(each, latest.boundary)} - {*latest.closed_arms, *latest.backwards}
    agrees = passing >= set(latest.shown) if latest.shown else not passing
    return SinceStop(outcomes=outcomes, comparisons=now, agrees=agrees)


def _passes(comparison: Comparison, boundary: float) -> bool:
    return all(z is not None and z > boundary for z in (comparison.z, comparison.kept_in_z))


def _has_same_z(then: Comparison, now: Comparison) -> bool:
    return _is_same(then.z, now.z) and _is_same(then.kept_in_z, now.kept_in_z)


def _is_same(then: float | None, now: float | None) -> bool:
    if then is None or now is None:
        return then == now
    return isclose(then, now, rel_tol=1e-9, abs_tol=1e-9)
