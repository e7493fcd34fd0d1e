"""A planned trial's part of the analysis: the decision of its latest look, in figures and in words."""

from collections.abc import Iterator, Sequence
from math import isclose

from iabtrial.domain.look import Comparison, Look
from iabtrial.results.conditions import conditions, points_the_wrong_way, rests_on_left_out, with_conditions
from iabtrial.results.document import (
    UNBOUNDED,
    ArmFlow,
    Condition,
    Contrast,
    Finding,
    PlanResult,
    Settings,
    SinceStop,
    Stopping,
    UpcomingLook,
)
from iabtrial.results.estimates import Fits
from iabtrial.results.follow_up import pending
from iabtrial.results.kept_in import Grounds
from iabtrial.results.look import comparisons, in_estimand
from iabtrial.results.phrases import quoted
from iabtrial.results.sample import Sample
from iabtrial.stats.data import TrialData
from iabtrial.stats.plan import Plan
from iabtrial.stats.plan.look import efficacy_claim, futility_claim

_SPENDING = {
    "obrien-fleming": "O'Brien–Fleming",
    "pocock": "Pocock",
    "hwang-shih-decani": "Hwang–Shih–DeCani",
    "power": "power-family",
}


def plan_conditions(
    plan: Plan, data: TrialData, settings: Settings, grounds: Grounds, flow: list[ArmFlow]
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
    settings: Settings,
    sample: Sample,
    fits: Fits,
    grounds: Grounds,
    rests_on: list[Condition],
    cohort: int | None = None,
) -> PlanResult:
    """With a time to an event, the sample is of the first `cohort` participants, who all count as outcomes."""
    looks = settings.looks
    latest = looks[-1] if looks else None
    outcomes = int(in_estimand(plan, sample).sum()) if cohort is None else cohort
    upcoming = _upcoming(plan, looks)
    enrolment_ended = settings.is_closed or len(data.assigned) >= plan.size
    message = _decision_in_words(plan, latest, data.arms[0], _next_in_words(upcoming, enrolment_ended))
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
        rules=_rules_in_words(plan),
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


def plan_warnings(plan: Plan, result: PlanResult, data: TrialData, settings: Settings) -> Iterator[Finding]:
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
    if last.enrolled >= plan.size and not pending(data).any():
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


def _withheld_in_words(latest: Look) -> str:
    arms_by_case: dict[tuple[str, bool], list[str]] = {}
    for each in latest.comparisons:
        if each.arm in latest.withheld:
            side = "efficacy" if (each.z or 0) > latest.boundary else "futility"
            arms_by_case.setdefault((side, each.arm in latest.backwards), []).append(each.arm)
    text = ""
    for (side, is_backwards), arms in arms_by_case.items():
        why = points_the_wrong_way(arms) if is_backwards else rests_on_left_out(latest.left_out)
        text += f" The estimate for {quoted(arms)} passes the boundary for {side}, but that result is withheld: {why}"
    return text


def _decision_in_words(plan: Plan, latest: Look | None, control: str, what_next: str) -> str:
    if latest is None:
        return f"No look has been taken yet. {what_next}"
    withheld = _withheld_in_words(latest)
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
        return f"{look} does not show any treatment to be {claim}. That does not prove that none is.{withheld}"
    closed = f" It closed {quoted(latest.dropped)} as futile." if latest.dropped else ""
    return f"{look} gives no reason to stop.{closed}{withheld} {what_next}"


def _next_in_words(upcoming: list[UpcomingLook], enrolment_ended: bool) -> str:
    if not upcoming:
        return ""
    if enrolment_ended:
        return "Enrolment has ended. Unless a look stops the trial first, its conclusion comes when nothing is pending."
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
