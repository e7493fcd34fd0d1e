"""From one trial's participants to its analysis document. The API, the command line and notebooks all come here."""

from dataclasses import dataclass
from math import isfinite, isnan

import numpy as np

from iabtrial.results import findings
from iabtrial.results.document import (
    Analysis,
    ArmFlow,
    Contrast,
    Drift,
    Interval,
    Settings,
    Stopping,
    TextbookEstimate,
    ValidEstimate,
)
from iabtrial.stats import inference, stopping
from iabtrial.stats.data import UNKNOWN, Bools, Floats, Ints, TrialData
from iabtrial.stats.descriptive import mean_differences, share_trend, trend

__all__ = ["Analysis", "Settings", "analyze_data"]

_CHUNK = 4096
_MIN_FOR_DRIFT = 50


@dataclass(frozen=True)
class _Sample:
    """The participants who have an outcome, other than those assigned in error."""

    m: int
    position: Floats
    """From 0 for the first participant enrolled to 1 for the last."""
    arm: Ints
    treatment: Ints
    """Meaningful where `treated`."""
    treated: Bools
    """Who took one of the trial's treatments."""
    outcome: Floats
    """Less `origin`, so that large outcomes keep their precision."""
    origin: float
    target: Floats | None


def analyze_data(data: TrialData, settings: Settings) -> Analysis:
    """Estimates, diagnostics and the stopping recommendation, in linear time. Thin or empty data is not an error."""
    m, rule = len(data.arms), settings.stopping
    counted = np.ones(len(data.assigned), bool) if data.status is None else data.status != "in_error"
    sample = _sample(data, counted, settings)
    flow = _flow(data, counted, settings)
    adaptive = data.probabilities is not None and bool((data.probabilities != data.probabilities[:1]).any())

    cells = inference.cell_sums(m, sample.arm[None], sample.treatment[None], sample.outcome[None], sample.treated[None])
    textbook = inference.textbook_contrasts(cells)
    by_treatment, by_arm = _moments(sample, cells, adaptive)
    effect, adaptive_itt = inference.contrasts(by_treatment), inference.contrasts(by_arm)
    itt = mean_differences(m, sample.arm, sample.outcome)
    as_treated = mean_differences(m, sample.treatment[sample.treated], sample.outcome[sample.treated])
    taken = cells[0, :, :, 0].sum(axis=0)
    # A perfect fit leaves a standard error that is only rounding.
    tsls_se = textbook.se[0] * (textbook.se[0] > 1e-7 * np.abs(sample.outcome).mean() if taken.any() else 0)

    contrasts = []
    for j in range(m - 1):
        no_arm = findings.empty_arm(flow[0], flow[j + 1])
        no_treatment = findings.untaken({data.arms[i]: taken[i] for i in (0, j + 1)})
        unidentified = no_treatment or findings.unidentified(flow, j + 1)
        contrasts.append(
            Contrast(
                arm=data.arms[j + 1],
                effect=_valid(effect, j, rule.planned_size, unidentified),
                adaptive_itt=_valid(adaptive_itt, j, rule.planned_size, no_arm or findings.NEVER_COMPARED),
                tsls=_textbook(textbook.estimate[0, j], tsls_se[j], unidentified),
                itt=_textbook(itt[0][j], itt[1][j], no_arm),
                as_treated=_textbook(as_treated[0][j], as_treated[1][j], no_treatment),
                instrument_strength=_finite(effect.strength[0, j]),
            )
        )

    slope = trend(m, sample.arm, sample.position, sample.outcome) if len(sample.arm) >= _MIN_FOR_DRIFT else None
    facts = findings.Facts(
        flow=flow,
        contrasts=contrasts,
        drift=Drift(change=slope[0], se=slope[1]) if slope else None,
        settings=settings,
        treatment=sample.treatment[sample.treated],
        outcome=sample.outcome[sample.treated] + sample.origin,
        target=None if sample.target is None else sample.target[sample.treated],
        randomised=round(effect.n[0]),
        adaptive=adaptive,
        share_trend=share_trend(m, data.assigned) if data.probabilities is None else 0,
    )
    return Analysis(
        n=int(sample.treated.sum()),
        control=data.arms[0],
        higher_is_better=rule.higher_is_better,
        planned_size=rule.planned_size,
        off_protocol=settings.off_protocol,
        adaptive=adaptive,
        warnings=findings.warnings(facts),
        contrasts=contrasts,
        stopping=_stopping(data, settings, effect),
        diagnostics=findings.diagnostics(facts),
        flow=flow,
        drift=facts.drift,
        assumptions=findings.assumptions(probabilities_known=data.probabilities is not None),
    )


def _sample(data: TrialData, counted: Bools, settings: Settings) -> _Sample:
    m = len(data.arms)
    rows = np.flatnonzero(counted & ~np.isnan(data.outcome))
    received, outcome = data.received[rows], data.outcome[rows]
    if settings.off_protocol == "control":
        received = np.where(received == m, 0, received)
    treated = (received != UNKNOWN) & (received != m)
    origin = float(np.median(outcome)) if len(rows) else 0.0
    return _Sample(
        m=m,
        position=rows / max(len(counted) - 1, 1),
        arm=data.assigned[rows],
        treatment=received * treated,
        treated=treated,
        outcome=outcome - origin,
        origin=origin,
        target=None if data.probabilities is None else data.probabilities[rows],
    )


def _moments(sample: _Sample, cells: Floats, adaptive: bool) -> tuple[Floats, Floats]:
    """Moment sums by treatment taken, and by arm assigned, which gives ITT as the case of full compliance."""
    m = sample.m
    if sample.target is None or not adaptive:
        ratio = sample.target[:1] if sample.target is not None and len(sample.target) else None
        assigned = inference.cell_sums(m, sample.arm[None], sample.arm[None], sample.outcome[None])
        return inference.cell_moments(cells, ratio), inference.cell_moments(assigned, ratio)
    by_treatment, by_arm = np.zeros((2, 1, m, inference.moment_count(m), 3))
    for start in range(0, len(sample.arm), _CHUNK):
        part = slice(start, start + _CHUNK)
        features = inference.moment_features(sample.arm[part], sample.target[part])[None]
        outcome, treated = sample.outcome[None, part], sample.treated[None, part]
        by_treatment += inference.feature_moments(m, features, sample.treatment[None, part], outcome, treated)
        by_arm += inference.feature_moments(m, features, sample.arm[None, part], outcome)
    return by_treatment, by_arm


def _flow(data: TrialData, counted: Bools, settings: Settings) -> list[ArmFlow]:
    m = len(data.arms)
    has_outcome = counted & ~np.isnan(data.outcome)
    lacking = counted & ~has_outcome
    # A file with no status column cannot tell an outcome that is still to come from one that is lost.
    pending, withdrawn = (lacking & (data.status == status) for status in ("pending", "withdrawn"))
    unknown, off_protocol = has_outcome & (data.received == UNKNOWN), has_outcome & (data.received == m)
    groups = {
        "in_error": ~counted,
        "assigned": counted,
        "pending": pending,
        "missing": lacking & ~pending & ~withdrawn,
        "withdrawn": withdrawn,
        "with_outcome": has_outcome,
        "treatment_unknown": unknown,
        "off_protocol": off_protocol,
        "analysed": has_outcome & ~unknown & ~(off_protocol & (settings.off_protocol == "exclude")),
    }
    counts = {name: np.bincount(data.assigned[members], minlength=m).tolist() for name, members in groups.items()}
    known = counted & (data.received != UNKNOWN)
    cell = data.assigned[known] * (m + 1) + data.received[known]
    received = np.bincount(cell, minlength=m * (m + 1)).reshape(m, m + 1)
    complied = received.diagonal().copy()
    complied[0] += received[0, m] * (settings.off_protocol == "control")
    return [
        ArmFlow(
            arm=arm,
            open=settings.open_arms[z],
            received=received[z].tolist(),
            compliance=complied[z] / received[z].sum() if received[z].any() else None,
            **{name: count[z] for name, count in counts.items()},
        )
        for z, arm in enumerate(data.arms)
    ]


def _finite(value: float) -> float | None:
    return float(value) if isfinite(value) else None


def _valid(fit: inference.Contrasts, j: int, planned_size: int, why_not: str) -> ValidEstimate:
    if isnan(fit.estimate[0, j]):
        return ValidEstimate(reason=findings.TOO_LITTLE_RANDOMISED if fit.too_little_randomised[0] else why_not)

    def interval(quantile: float | Floats) -> Interval:
        low, high = fit.interval(quantile)
        return _finite(low[0, j]), _finite(high[0, j])

    anytime = interval(inference.anytime_quantile(fit.n, planned_size))
    unbounded = findings.NO_VARIATION if fit.constant[0] else findings.TOO_WEAK
    return ValidEstimate(
        estimate=fit.estimate[0, j],
        interval=interval(inference.one_look_quantile()),
        anytime_interval=anytime,
        reason=unbounded if None in anytime else None,
    )


def _textbook(estimate: float, se: float, why_not: str | None) -> TextbookEstimate:
    return TextbookEstimate(reason=why_not) if isnan(estimate) else TextbookEstimate(estimate=estimate, se=se)


def _stopping(data: TrialData, settings: Settings, effect: inference.Contrasts) -> Stopping:
    rule, assigned = settings.stopping, len(data.assigned)
    rules = findings.rules_in_words(rule)
    if crossing := stopping.first_crossing(rule, effect, assigned=assigned, open_arms=settings.open_arms):
        arm = None if crossing.arm is None else data.arms[crossing.arm]
        message = findings.crossing_in_words(crossing.rule, arm)
        return Stopping(recommendation="stop", rule=crossing.rule, arm=arm, message=message, rules=rules)
    if settings.max_participants is not None and assigned >= settings.max_participants:
        message = f"{findings.crossing_in_words('maximum_size', None)} No other rule is met."
        return Stopping(recommendation="stop", rule="maximum_size", message=message, rules=rules)
    message = "No stopping rule is met."
    if assigned < rule.burn_in or effect.n[0] < rule.min_outcomes:
        message = f"It is too early to stop: looks begin after the burn-in and {rule.min_outcomes:,} outcomes."
    return Stopping(recommendation="continue", message=message, rules=rules)
