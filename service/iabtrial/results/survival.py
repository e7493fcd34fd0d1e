"""What the analysis adds, and says differently, for a time to an event."""

import math
from collections.abc import Iterator

import numpy as np

from iabtrial.results.document import Analysis, Contrast, Finding, Stopping, TextbookEstimate, ValidEstimate
from iabtrial.results.phrases import ROUGH, per_arm, quoted
from iabtrial.results.survival_document import ArmSurvival, Figure, LogRankTest, Survival
from iabtrial.stats import survival
from iabtrial.stats.data import Floats, TrialData
from iabtrial.stats.survival import Curve, Followed, Horizon, Measure

FEW = 10
_MOST_STEPS = 500
_RISK_TIMES = 5

ASSUMPTIONS = (
    "Within an arm, those whose follow-up ends early are at the same risk as those who stay. Hazards need not be "
    "proportional.",
    "Each participant takes one treatment from the start. A switch part-way through follow-up is beyond this method, "
    "though ITT still holds.",
)
COHORT_RULE = (
    "An interim look covers the first participants enrolled, once they have had time to reach the horizon. Its count "
    "of outcomes is the number that it covers."
)


def with_survival(analysis: Analysis, data: TrialData, horizon: Horizon) -> Analysis:
    """The analysis of the pseudo-values, completed from the times themselves."""
    summary = _summary(data, horizon, weighted=analysis.adaptive)
    contrasts = analysis.contrasts
    warnings = [each for each in analysis.warnings if each.code not in ("few_events", "pending_outcomes")]
    short = [summary.arms[arm] for arm in Followed(data).short_arms(horizon)]
    if short:
        reason = _falls_short(short, horizon)
        contrasts = [_not_estimable(contrast, reason) for contrast in contrasts]
        others = [each for each in warnings if each.code != "not_estimable"]
        warnings = [Finding(code="not_estimable", message=f"No effect is estimable. {reason}"), *others]
    else:
        warnings += _thin(summary)

    followed = Followed(data)
    still_open = data.pending
    still_open[followed.rows] &= ~followed.event & (followed.time < horizon.time)
    counts = per_arm(analysis.flow, np.bincount(data.assigned[still_open], minlength=len(data.arms)).tolist())
    if counts:
        message = (
            f"Follow-up is still open for {counts}. Events tend to be reported sooner than event-free time, which "
            "pulls the curves down and can distort the differences. Bring everyone's follow-up up to one date before "
            "relying on these figures. A plan's looks allow for this."
        )
        warnings.append(Finding(code="follow_up_open", message=message))

    changes = {
        "n": sum(arm.analysed for arm in analysis.flow),
        "survival": summary,
        "contrasts": contrasts,
        "unadjusted": None if short else analysis.unadjusted,
        "warnings": warnings,
        "stopping": _stopping(analysis, is_under_way=bool(data.pending.any()), is_short=bool(short)),
        "assumptions": [*analysis.assumptions, *ASSUMPTIONS],
    }
    if short or data.pending.any():
        changes["rule_comparisons"] = []
    return analysis.model_copy(update=changes)


def _stopping(analysis: Analysis, *, is_under_way: bool, is_short: bool) -> Stopping:
    stopping = analysis.stopping
    if analysis.plan is not None:
        return stopping.model_copy(update={"rules": [*stopping.rules, COHORT_RULE]})
    if is_under_way and stopping.final and stopping.rule != "maximum_size":
        message = "Enrolment has ended, but follow-up is incomplete, so no rule can be judged."
        return Stopping(recommendation="stop", message=message, rules=[], final=True)
    if is_under_way and stopping.rule != "maximum_size":
        message = "Follow-up is under way. With a time to an event, only a plan can stop a trial early."
        return Stopping(recommendation="continue", message=message, rules=[])
    if is_short and stopping.rule is None:
        return stopping.model_copy(update={"message": "No rule can be met until follow-up reaches the horizon."})
    return stopping


def _falls_short(arms: list[ArmSurvival], horizon: Horizon) -> str:
    longest = ", ".join(f"{arm.times[-1]:,.10g} in “{arm.arm}”" for arm in arms)
    return f"Follow-up does not reach the horizon of {horizon.time:,.10g}: the longest is {longest}."


def _not_estimable(contrast: Contrast, reason: str) -> Contrast:
    parts = {name: part for name, part in contrast if isinstance(part, ValidEstimate | TextbookEstimate)}
    return contrast.model_copy(
        update={name: part.model_copy(update={"reason": reason}) for name, part in parts.items()}
    )


def _thin(summary: Survival) -> Iterator[Finding]:
    few_events = [arm.arm for arm in summary.arms if arm.n and arm.events < FEW]
    if few_events:
        message = f"Fewer than {FEW} events occurred by the horizon in {quoted(few_events)}. {ROUGH}"
        yield Finding(code="few_events", message=message)
    few_left = [arm.arm for arm in summary.arms if arm.n and arm.at_risk_at_horizon < FEW]
    if few_left:
        message = f"Fewer than {FEW} participants are still at risk at the horizon in {quoted(few_left)}. {ROUGH}"
        yield Finding(code="few_at_risk", message=message)


def _summary(data: TrialData, horizon: Horizon, *, weighted: bool) -> Survival:
    followed = Followed(data)
    short = Followed(data).short_arms(horizon)
    weights = survival.arm_weights(followed.arm, followed.target if weighted else None)
    risk_times = _round_times(max(followed.time.max(initial=0), horizon.time))
    arms = []
    for index, name in enumerate(data.arms):
        members = followed.arm == index
        time, event, weight = followed.time[members], followed.event[members], weights[members]
        figures: dict[Measure, Figure] = {}
        if members.any() and index not in short:
            for measure in survival.MEASURES:
                values = survival.pseudo_values(time, event, Horizon(horizon.time, measure), weight)
                figures[measure] = _figure(values, weight)
        times, curve = _steps(survival.kaplan_meier(time, event, weight))
        arms.append(
            ArmSurvival(
                arm=name,
                n=len(time),
                events=int(np.sum(event & (time <= horizon.time))),
                censored=int(np.sum(~event & (time < horizon.time))),
                event_free=figures.get("event_free"),
                restricted_mean=figures.get("restricted_mean"),
                times=times,
                curve=curve,
                at_risk=[int(np.sum(time >= when)) for when in risk_times],
                at_risk_at_horizon=int(np.sum(time >= horizon.time)),
            )
        )
    test = _log_rank(len(data.arms), followed)
    return Survival(horizon=horizon.time, measure=horizon.measure, arms=arms, risk_times=risk_times, log_rank=test)


def _figure(values: Floats, weight: Floats) -> Figure:
    shares = weight / weight.sum()
    estimate = float(shares @ values)
    return Figure(estimate=estimate, se=float(np.linalg.norm(shares * (values - estimate))))


def _steps(curve: Curve) -> tuple[list[float], list[float]]:
    if not len(curve.times):
        return [], []
    steps = curve.times[curve.events > 0]
    every = len(steps) // _MOST_STEPS + 1
    times = np.unique([0.0, *steps[::every], *steps[-1:], curve.times[-1]])
    return times.tolist(), curve.event_free_at(times).tolist()


def _round_times(longest: float) -> list[float]:
    """0, and a few round times up to the longest."""
    power = 10.0 ** math.floor(math.log10(longest / _RISK_TIMES))
    step = next(power * each for each in (1, 2, 2.5, 5, 10) if power * each * _RISK_TIMES >= longest * (1 - 1e-9))
    return [float(f"{step * count:.6g}") for count in range(math.floor(longest / step + 1e-9) + 1)]


def _log_rank(m: int, followed: Followed) -> LogRankTest | None:
    test = survival.log_rank(m, followed.arm, followed.time, followed.event)
    if test.p is None:
        return None
    return LogRankTest(
        chi_square=test.chi_square,
        degrees_of_freedom=test.degrees_of_freedom,
        p=test.p,
        observed=test.observed.astype(int).tolist(),
        expected=test.expected.tolist(),
    )
