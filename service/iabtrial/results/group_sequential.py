"""A group-sequential design's part of the analysis document: its latest decision, final result and next step."""

from collections.abc import Iterator, Sequence
from math import isclose

from iabtrial.domain.trial.look import Comparison, Look
from iabtrial.findings import Finding
from iabtrial.results import sentences
from iabtrial.results.conditional_power import conditional_powers
from iabtrial.results.document import (
    UNBOUNDED,
    Contrast,
    FinalResult,
    Harm,
    PlanResult,
    Safeguard,
    SinceStop,
    Stopping,
    UpcomingLook,
)
from iabtrial.results.estimates import FittedTrial
from iabtrial.results.final import Conclusion, PresentFit, conclusion, present_fit
from iabtrial.results.interim_analyses import comparisons
from iabtrial.results.sensitivity import conditions
from iabtrial.results.sentences import Concluded, Decided, NextStep, RestsOn, Warn, Withheld, paragraph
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
    harm: Harm,
    interim_rules: Sequence[str],
) -> tuple[PlanResult, Stopping, list[Finding]]:
    """The design's result, the same in the terms of the stopping rules, and the warnings about it."""
    looks = settings.looks
    latest = looks[-1] if looks else None
    present = present_fit(recorded, settings, whole)
    concluded = conclusion(plan, present, settings)
    final = concluded.result if concluded else None
    claims, selected = _claims(plan, latest, concluded, present.fitted)
    rests_on = conditions(claims, selected, present.fitted, recorded, settings)
    since_stop = _since_stop(plan, latest, present, final)
    upcoming = [] if concluded else _upcoming(plan, looks)
    enrolment_ended = settings.is_closed or len(recorded.assigned) >= plan.size
    shown_early = _shown_by_ending_early(plan, looks, concluded, recorded)
    decision = latest.decision if latest else "continue"

    if concluded:
        findings = list(_conclusion(plan, looks[-1], concluded, control=recorded.arms[0]))
    else:
        findings = list(_decision(plan, latest, control=recorded.arms[0]))
    if shown_early:
        findings.append(Decided.rests_on_ending_early(arms=shown_early))
    if since_stop and rests_on and not concluded:
        findings.append(RestsOn.judged_on_present_data())
    findings += rests_on
    if harm.advice != "stop":
        findings += _next_steps(decision, final, upcoming, enrolment_ended, settings)

    result = PlanResult(
        decision=decision,
        winner=latest.winner if latest else None,
        shown=latest.shown if latest else [],
        message=paragraph(findings),
        enrolment_ended=enrolment_ended,
        estimand=plan.estimand,
        margin=plan.margin,
        confidence=1 - 2 * plan.alpha,
        outcomes=present.size,
        looks=[look.record for look in looks],
        upcoming=upcoming,
        since_stop=since_stop,
        conditional_power=conditional_powers(plan, latest, upcoming) if latest else [],
        final=final,
    )
    stopping = Stopping(
        recommendation="continue" if decision == "continue" and not harm.all_crossed else "stop",
        arm=result.winner,
        message=f"{harm.message} {result.message}" if harm.arms else result.message,
        rules=[*sentences.design_rules(plan), *interim_rules],
        conditions=rests_on,
    )
    warnings = [Warn.looks_assumed()] if settings.looks_assumed else []
    if latest is not None:
        changes = {"rule": _rule_met(plan, latest), "withheld": _safeguard(latest), "final": latest.final}
        stopping = stopping.model_copy(update=changes)
        if shown_early:
            warnings.append(Warn.ended_early(outcomes=present.size, size=plan.size))
        if final and not final.agrees:
            warnings.append(Warn.changed_since_stop(number=latest.number))
    return result, stopping, warnings


def with_repeated_intervals(contrasts: list[Contrast], settings: AnalysisSettings) -> list[Contrast]:
    """Add the latest analysis's repeated confidence intervals, which do not hold between analyses."""
    changed = []
    for pair, contrast in enumerate(contrasts):
        effect, itt = UNBOUNDED, UNBOUNDED
        if settings.looks:
            comparison = settings.looks[-1].comparisons[pair]
            effect = settings.scale.within_range(comparison.effect.estimate, comparison.effect.interval)
            itt = settings.scale.within_range(comparison.itt.estimate, comparison.itt.interval)
        parts = {
            "effect": contrast.effect.model_copy(update={"plan_interval": effect}),
            "adaptive_itt": contrast.adaptive_itt.model_copy(update={"plan_interval": itt}),
        }
        changed.append(contrast.model_copy(update=parts))
    return changed


def _claims(
    plan: Plan, latest: Look | None, concluded: Conclusion | None, fitted: FittedTrial
) -> tuple[list[Claim], int | None]:
    """What is asserted, and the selected arm: its efficacy, or the futility of every open treatment."""
    arms = fitted.data.arms
    if concluded is not None and concluded.result.winner is not None:
        selected, boundary = arms.index(concluded.result.winner), concluded.verdict.boundary
        return [efficacy_claim(plan, basis, selected, boundary) for basis in fitted.bases], selected
    if latest is not None and latest.decision == "futility" and latest.futility_boundary is not None:
        futile, boundary = [arms.index(arm) for arm in latest.futile], latest.futility_boundary
        return [futility_claim(plan, basis, arm, boundary) for basis in fitted.bases for arm in futile], None
    return [], None


def _conclusion(plan: Plan, last: Look, concluded: Conclusion, control: str) -> Iterator[Finding]:
    """The final result in words. If it differs from the last analysis that was recorded, that comes first."""
    final, verdict = concluded
    analysis = sentences.analysis_name(last)
    lost = [arm for arm in last.shown if arm not in verdict.shown]
    gained = [arm for arm in final.shown if arm not in last.shown]
    if lost:
        yield Concluded.not_borne_out(analysis=analysis, arms=lost)
    if gained:
        yield Concluded.shown_since(analysis=analysis, arms=gained)
    yield sentences.final_result(plan, final, control)
    also_shown = [arm for arm in final.shown if arm != final.winner]
    if also_shown:
        yield Decided.also_shown(arms=also_shown, winner=final.winner)

    cut_short = [arm for arm in verdict.shown if arm not in final.shown]
    if final.ended_by == "efficacy" and cut_short:
        yield Concluded.cut_short(arms=cut_short)
    level = (1 - final.confidence) / 2
    small_p = [each.arm for each in final.contrasts if each.one_sided_p is not None and each.one_sided_p <= level]
    closed = [arm for arm in small_p if arm in last.closed_arms]
    if closed:
        yield Concluded.closed_arm(arms=closed)
    if final.ended_by == "efficacy" and not lost:
        yield Concluded.stopped_for_efficacy(analysis=analysis)
    if final.ended_by in ("futility", "harm"):
        yield Concluded.stopped_without_efficacy(cause=final.ended_by)
    yield from _withheld(verdict)


def _next_steps(
    decision: str,
    final: FinalResult | None,
    upcoming: list[UpcomingLook],
    enrolment_ended: bool,
    settings: AnalysisSettings,
) -> Iterator[Finding]:
    """What happens now, and who must act. A file does not say whether a trial that is short of its size goes on."""
    if final is not None and not final.provisional:
        return
    if final is not None and (enrolment_ended or final.ended_by != "efficacy"):
        yield NextStep.lock() if settings.is_closed else NextStep.close_and_lock()
    elif final is not None and not final.agrees:
        yield NextStep.weigh_the_stop()
    elif final is not None:
        yield NextStep.end_enrolment__paused() if settings.status == "paused" else NextStep.end_enrolment()
    elif enrolment_ended:
        yield Decided.next_after_enrolment()
    elif decision == "futility":
        yield NextStep.decide_on_futility__paused() if settings.status == "paused" else NextStep.decide_on_futility()
    elif len(upcoming) == 1:
        yield Decided.next_is_final()
    else:
        yield Decided.next_is_interim(outcomes=upcoming[0].outcomes)


def _decision(plan: Plan, latest: Look | None, control: str) -> Iterator[Finding]:
    if latest is None:
        yield Decided.no_analysis_yet()
        return
    yield sentences.decision(plan, latest, control)
    if latest.decision == "continue" and latest.dropped:
        yield Decided.arms_dropped(arms=latest.dropped)
    if latest.decision == "continue":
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


def _rule_met(plan: Plan, latest: Look) -> str | None:
    if latest.decision == "not_shown" and latest.enrolled >= plan.size:
        return "maximum_size"
    return {"efficacy": "superiority", "futility": "futility"}.get(latest.decision)


def _safeguard(latest: Look) -> Safeguard | None:
    if not latest.withheld or latest.decision == "efficacy":
        return None
    return "wrong_way" if set(latest.withheld) & set(latest.backwards) else "left_out"


def _shown_by_ending_early(
    plan: Plan, looks: Sequence[Look], concluded: Conclusion | None, data: TrialData
) -> list[str]:
    """The treatments whose efficacy is shown only because an early final analysis spent all the alpha that was left.

    It is early if the trial was closed below its maximum sample size, or locked while anyone was pending.
    """
    if concluded is None or not looks[-1].final:
        return []
    *earlier, last = looks
    if last.enrolled >= plan.size and not data.pending.any():
        return []
    final, verdict = concluded
    boundary = plan.boundary([look.outcomes for look in earlier], verdict.outcomes, final=False)
    return [each.arm for each in verdict.comparisons if each.arm in final.shown and not _passes(each, boundary)]


def _upcoming(plan: Plan, looks: Sequence[Look]) -> list[UpcomingLook]:
    schedule = plan.schedule([look.outcomes for look in looks])
    return [UpcomingLook(**each._asdict()) for each in schedule[len(looks) :]]


def _since_stop(plan: Plan, latest: Look | None, present: PresentFit, final: FinalResult | None) -> SinceStop | None:
    if latest is None or latest.decision == "continue":
        return None
    now = comparisons(plan, present.fitted, latest.boundary)
    if present.size == latest.outcomes and all(map(_has_same_z, latest.comparisons, now)):
        return None
    return SinceStop(outcomes=present.size, comparisons=now, agrees=final is None or final.agrees)


def _passes(comparison: Comparison, boundary: float) -> bool:
    return all(z is not None and z > boundary for z in (comparison.z, comparison.kept_in_z))


def _has_same_z(then: Comparison, now: Comparison) -> bool:
    return _is_same(then.z, now.z) and _is_same(then.kept_in_z, now.kept_in_z)


def _is_same(then: float | None, now: float | None) -> bool:
    if then is None or now is None:
        return then == now
    return isclose(then, now, rel_tol=1e-9, abs_tol=1e-9)
