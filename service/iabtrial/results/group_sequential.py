"""A group-sequential design's part of the analysis document: its latest decision, and what has happened since."""

from collections.abc import Iterator, Sequence
from math import isclose

from iabtrial.domain.trial.look import Comparison, Look
from iabtrial.findings import Finding
from iabtrial.results import sentences
from iabtrial.results.document import (
    UNBOUNDED,
    ArmFlow,
    Contrast,
    PlanResult,
    Safeguard,
    SinceStop,
    Stopping,
    UpcomingLook,
)
from iabtrial.results.estimates import FittedTrial, fit_trial
from iabtrial.results.interim_analyses import comparisons
from iabtrial.results.sensitivity import conditions
from iabtrial.results.sentences import Decided, RestsOn, Warn, Withheld, paragraph
from iabtrial.results.settings import AnalysisSettings
from iabtrial.stats.data import TrialData
from iabtrial.stats.plan.look import efficacy_claim, futility_claim
from iabtrial.stats.plan.schedule import Plan
from iabtrial.stats.sensitivity import Claim


def design_outcome(
    plan: Plan,
    recorded: TrialData,
    whole: FittedTrial,
    settings: AnalysisSettings,
    flow: list[ArmFlow],
    interim_rules: Sequence[str],
) -> tuple[PlanResult, Stopping, list[Finding]]:
    """The design's result, the same in the terms of the stopping rules, and the warnings about it."""
    looks = settings.looks
    latest = looks[-1] if looks else None
    fitted, outcomes = _as_it_stands(recorded, whole, settings)
    claims, selected = _claims(plan, latest, fitted)
    rests_on = conditions(claims, selected, fitted, whole.data, flow, settings)
    since_stop = _since_stop(plan, latest, outcomes, fitted)
    upcoming = _upcoming(plan, looks)
    enrolment_ended = settings.is_closed or len(recorded.assigned) >= plan.size
    shown_early = _shown_by_ending_early(plan, looks, recorded)
    decision = latest.decision if latest else "continue"

    findings = list(_decision(plan, latest, control=recorded.arms[0]))
    if decision == "continue" and upcoming:
        findings.append(_next_analysis(upcoming, enrolment_ended))
    if shown_early:
        findings.append(Decided.rests_on_ending_early(arms=shown_early))
    if since_stop and rests_on:
        findings.append(RestsOn.judged_on_present_data())

    result = PlanResult(
        decision=decision,
        winner=latest.winner if latest else None,
        shown=latest.shown if latest else [],
        message=paragraph([*findings, *rests_on]),
        enrolment_ended=enrolment_ended,
        estimand=plan.estimand,
        margin=plan.margin,
        confidence=1 - 2 * plan.alpha,
        outcomes=outcomes,
        looks=list(looks),
        upcoming=upcoming,
        since_stop=since_stop,
    )
    stopping = Stopping(
        recommendation="continue" if decision == "continue" else "stop",
        arm=result.winner,
        message=result.message,
        rules=[*sentences.design_rules(plan), *interim_rules],
        conditions=rests_on,
    )
    warnings = [Warn.looks_assumed()] if settings.looks_assumed else []
    if latest is not None:
        changes = {"rule": _rule_met(plan, latest), "withheld": _safeguard(latest), "final": latest.final}
        stopping = stopping.model_copy(update=changes)
        if shown_early:
            warnings.append(Warn.ended_early(outcomes=latest.outcomes, size=plan.size))
        if since_stop and not since_stop.agrees:
            warnings.append(Warn.changed_since_stop(number=latest.number))
    return result, stopping, warnings


def with_repeated_intervals(contrasts: list[Contrast], looks: Sequence[Look]) -> list[Contrast]:
    """Add the latest analysis's repeated confidence intervals, which do not hold between analyses."""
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


def _as_it_stands(recorded: TrialData, whole: FittedTrial, settings: AnalysisSettings) -> tuple[FittedTrial, int]:
    """The fit of those whom an analysis would cover now, and its size."""
    timing = settings.kind.timing
    size = timing.size_now(recorded, [look.outcomes for look in settings.looks])
    if settings.looks and settings.looks[-1].final:
        size = len(recorded.assigned)
    covered = timing.covered(recorded, size)
    fitted = whole if covered is recorded else fit_trial(covered, settings)
    return fitted, timing.size(size, fitted.analysed)


def _claims(plan: Plan, latest: Look | None, fitted: FittedTrial) -> tuple[list[Claim], int | None]:
    """What the decision asserts, and the selected arm: its efficacy, or the futility of every open treatment."""
    arms = fitted.data.arms
    if latest is not None and latest.winner is not None:
        selected = arms.index(latest.winner)
        return [efficacy_claim(plan, basis, selected, latest.boundary) for basis in fitted.bases], selected
    if latest is not None and latest.decision == "futility" and latest.futility_boundary is not None:
        futile, boundary = [arms.index(arm) for arm in latest.futile], latest.futility_boundary
        return [futility_claim(plan, basis, arm, boundary) for basis in fitted.bases for arm in futile], None
    return [], None


def _decision(plan: Plan, latest: Look | None, control: str) -> Iterator[Finding]:
    if latest is None:
        yield Decided.no_analysis_yet()
        return
    yield sentences.decision(plan, latest, control)
    also_shown = [arm for arm in latest.shown if arm != latest.winner]
    if latest.decision == "efficacy" and also_shown:
        yield Decided.also_shown(arms=also_shown, winner=latest.winner)
    if latest.decision == "continue" and latest.dropped:
        yield Decided.arms_dropped(arms=latest.dropped)
    if latest.decision in ("continue", "not_shown"):
        yield from _withheld(latest)


def _withheld(latest: Look) -> Iterator[Finding]:
    """Each crossing that a safeguard held back, followed by the reason."""
    arms_by_case: dict[tuple[str, bool], list[str]] = {}
    for each in latest.comparisons:
        if each.arm in latest.withheld:
            boundary = "efficacy" if (each.z or 0) > latest.boundary else "futility"
            arms_by_case.setdefault((boundary, each.arm in latest.backwards), []).append(each.arm)
    for (boundary, is_backwards), arms in arms_by_case.items():
        yield Withheld.crossing(arms=arms, boundary=boundary)
        if is_backwards:
            yield Withheld.wrong_way(treatments=arms)
        else:
            yield Withheld.left_out(count=latest.left_out)


def _next_analysis(upcoming: list[UpcomingLook], enrolment_ended: bool) -> Finding:
    if enrolment_ended:
        return Decided.next_after_enrolment()
    if len(upcoming) == 1:
        return Decided.next_is_final()
    return Decided.next_is_interim(outcomes=upcoming[0].outcomes)


def _rule_met(plan: Plan, latest: Look) -> str | None:
    if latest.decision == "not_shown" and latest.enrolled >= plan.size:
        return "maximum_size"
    return {"efficacy": "superiority", "futility": "futility"}.get(latest.decision)


def _safeguard(latest: Look) -> Safeguard | None:
    if not latest.withheld or latest.decision == "efficacy":
        return None
    return "wrong_way" if set(latest.withheld) & set(latest.backwards) else "left_out"


def _shown_by_ending_early(plan: Plan, looks: Sequence[Look], data: TrialData) -> list[str]:
    """The treatments whose efficacy is shown only because an early final analysis spent all the alpha that was left.

    It is early if the trial was closed below its maximum sample size, or locked while anyone was pending.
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


def _since_stop(plan: Plan, latest: Look | None, outcomes: int, fitted: FittedTrial) -> SinceStop | None:
    if latest is None or latest.decision == "continue":
        return None
    now = comparisons(plan, fitted, latest.boundary)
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
