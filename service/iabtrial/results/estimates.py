"""The five estimates of each arm against the control, each with its intervals or the reason that there is none."""

from dataclasses import dataclass, field
from math import isnan

import numpy as np

from iabtrial.results import reasons
from iabtrial.results.document import ArmFlow, Contrast, TextbookEstimate, ValidEstimate
from iabtrial.results.sample import Sample
from iabtrial.stats import inference
from iabtrial.stats.adjustment import Adjustment
from iabtrial.stats.data import Bools, Floats, Ints
from iabtrial.stats.descriptive import Differences, mean_differences
from iabtrial.stats.inference.moments import instrument
from iabtrial.values import Interval, finite

_CHUNK = 4096
_ROUNDING = 1e-7


@dataclass(frozen=True)
class Fits:
    effect: inference.Contrasts
    adaptive_itt: inference.Contrasts
    tsls: Differences
    itt: Differences
    as_treated: Differences
    takers: Floats
    """(m,) how many of the sample took each treatment."""
    adjustments: dict[str, Adjustment] = field(default_factory=dict)
    """The regressions behind `effect` and `adaptive_itt`, if they are adjusted."""


def fit_all(sample: Sample) -> Fits:
    if sample.columns and len(sample.arm):
        return _fit_adjusted(sample)
    m, treated = sample.m, sample.treated
    cells = inference.cell_sums(m, sample.arm[None], sample.treatment[None], sample.outcome[None], treated[None])
    by_treatment, by_arm = _moments(sample, cells)
    return Fits(
        effect=inference.contrasts(by_treatment),
        adaptive_itt=inference.contrasts(by_arm),
        tsls=_differences(sample, inference.textbook_contrasts(cells)),
        itt=mean_differences(m, sample.arm, sample.outcome),
        as_treated=mean_differences(m, sample.treatment[treated], sample.outcome[treated]),
        takers=cells[0, :, :, 0].sum(axis=0),
    )


def instruments(sample: Sample) -> Floats:
    """(m − 1, n) W without the control's coordinate. Under a fixed allocation the arm's indicators span the same."""
    if sample.target is None:
        return np.array(inference.indicators(sample.m, sample.arm), float)
    return instrument(sample.arm, sample.target).T[1:]


def _fit_adjusted(sample: Sample) -> Fits:
    """Each estimate regresses on the columns among its own participants. Often those are the same people."""
    w = instruments(sample)
    everyone = np.ones_like(sample.treated)
    randomised = everyone if sample.target is None else np.asarray(w.any(axis=0))
    outcome = sample.outcome[None]
    regressions: dict[bytes, Adjustment] = {}

    def among(included: Bools) -> Adjustment:
        key = included.tobytes()
        if key not in regressions:
            regressions[key] = Adjustment(sample.columns, included[None], sample.planned)
        return regressions[key]

    def valid(treatment: Ints, included: Bools) -> inference.Contrasts:
        adjustment, count = among(included & randomised), included.sum(keepdims=True)
        return inference.adjusted_contrasts(adjustment, list(w[:, None]), treatment[None], outcome, everyone=count)

    def textbook(group: Ints, treatment: Ints, included: Bools) -> Differences:
        in_group = inference.indicators(sample.m, group[None])
        fit = inference.adjusted_contrasts(among(included), in_group, treatment[None], outcome, hc0=True)
        return _differences(sample, fit)

    return Fits(
        effect=valid(sample.treatment, sample.treated),
        adaptive_itt=valid(sample.arm, everyone),
        tsls=textbook(sample.arm, sample.treatment, sample.treated),
        itt=textbook(sample.arm, sample.arm, everyone),
        as_treated=textbook(sample.treatment, sample.treatment, sample.treated),
        takers=np.bincount(sample.treatment[sample.treated], minlength=sample.m).astype(float),
        adjustments={"effect": among(sample.treated & randomised), "adaptive_itt": among(randomised)},
    )


def _moments(sample: Sample, cells: Floats) -> tuple[Floats, Floats]:
    """Moment sums by treatment taken, and by arm assigned, which gives ITT as the case of full compliance."""
    m = sample.m
    if sample.target is None or not sample.adaptive:
        ratio = None
        if sample.target is not None and len(sample.target):
            ratio = sample.target[:1]
        as_assigned = inference.cell_sums(m, sample.arm[None], sample.arm[None], sample.outcome[None])
        return inference.cell_moments(cells, ratio), inference.cell_moments(as_assigned, ratio)

    by_treatment = np.zeros((1, m, inference.moment_count(m), 3))
    by_arm = np.zeros_like(by_treatment)
    for start in range(0, len(sample.arm), _CHUNK):
        part = slice(start, start + _CHUNK)
        features = inference.moment_features(sample.arm[part], sample.target[part])[None]
        outcome = sample.outcome[None, part]
        treated = sample.treated[None, part]
        by_treatment += inference.feature_moments(m, features, sample.treatment[None, part], outcome, treated)
        by_arm += inference.feature_moments(m, features, sample.arm[None, part], outcome)
    return by_treatment, by_arm


def _differences(sample: Sample, fit: inference.Contrasts) -> Differences:
    se = np.zeros_like(fit.se[0])
    if fit.n[0]:
        # A perfect fit leaves a standard error that is only rounding.
        real = fit.se[0] > _ROUNDING * np.abs(sample.outcome).mean()
        se = fit.se[0] * real
    return Differences(fit.estimate[0], se)


def against_control(fits: Fits, flow: list[ArmFlow], arm: int, planned_size: int) -> Contrast:
    control, other = flow[0], flow[arm]
    no_arm = reasons.empty_arm(control, other)
    no_treatment = reasons.untaken({control.arm: fits.takers[0], other.arm: fits.takers[arm]})
    unidentified = no_treatment or reasons.unidentified(flow, arm)
    pair = arm - 1
    return Contrast(
        arm=other.arm,
        effect=_valid(
            fits.effect, pair, planned_size, why_not=unidentified, why_unbounded=reasons.unbounded(flow, arm)
        ),
        adaptive_itt=_valid(fits.adaptive_itt, pair, planned_size, why_not=no_arm or reasons.NEVER_COMPARED),
        tsls=_textbook(fits.tsls, pair, why_not=unidentified),
        itt=_textbook(fits.itt, pair, why_not=no_arm),
        as_treated=_textbook(fits.as_treated, pair, why_not=no_treatment),
        instrument_strength=finite(fits.effect.strength[0, pair]),
    )


def _valid(
    fit: inference.Contrasts, pair: int, planned_size: int, why_not: str, why_unbounded: str = reasons.TOO_FEW
) -> ValidEstimate:
    estimate = fit.estimate[0, pair]
    if isnan(estimate):
        return ValidEstimate(reason=reasons.TOO_LITTLE_RANDOMISED if fit.too_little_randomised[0] else why_not)

    one_look = _interval(fit, pair, inference.one_look_quantile())
    anytime = _interval(fit, pair, inference.anytime_quantile(fit.n, planned_size))
    reason = None
    if None in anytime:
        reason = reasons.NO_VARIATION if fit.constant[0] else why_unbounded
    return ValidEstimate(estimate=estimate, interval=one_look, anytime_interval=anytime, reason=reason)


def _interval(fit: inference.Contrasts, pair: int, quantile: float | Floats) -> Interval:
    low, high = fit.interval(quantile)
    return finite(low[0, pair]), finite(high[0, pair])


def _textbook(differences: Differences, pair: int, why_not: str | None) -> TextbookEstimate:
    if isnan(differences.estimate[pair]):
        return TextbookEstimate(reason=why_not)
    return TextbookEstimate(estimate=differences.estimate[pair], se=differences.se[pair])
