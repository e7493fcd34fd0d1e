"""The five estimates of each arm against the control, each with its intervals or the reason that there is none."""

from collections.abc import Iterable
from math import isnan
from typing import Any

import numpy as np

from iabtrial.findings import Finding
from iabtrial.results.document import ArmFlow, Contrast, TextbookEstimate, ValidEstimate
from iabtrial.results.estimates import Fits
from iabtrial.results.sentences import Cause
from iabtrial.results.settings import AnalysisSettings
from iabtrial.stats import inference
from iabtrial.stats.data import Floats
from iabtrial.stats.descriptive import Differences
from iabtrial.stats.sensitivity import contrast_weights
from iabtrial.values import Interval, finite

MODEST_INFLATION = 4
"""The factor by which the variance grows when half comply. Up to here, an instrument does not count as weak."""

_ESTIMATES = ("effect", "adaptive_itt", "tsls", "itt", "as_treated")


def against_control(fits: Fits, flow: list[ArmFlow], settings: AnalysisSettings) -> list[Contrast]:
    return [_contrast(fits, flow, arm, settings) for arm in range(1, len(flow))]


def with_cause(contrast: Contrast, cause: Finding, names: Iterable[str] = _ESTIMATES) -> Contrast:
    """The contrast with another reason for the absence of these estimates."""
    changed = {name: getattr(contrast, name).model_copy(update=_because(cause)) for name in names}
    return contrast.model_copy(update=changed)


def blaming_adjustment(adjusted: Contrast, unadjusted: Contrast) -> Contrast:
    """Give the adjustment as the reason for each estimate that exists only without it."""
    absent = [name for name in _ESTIMATES if getattr(adjusted, name).estimate is None]
    absorbed = [name for name in absent if getattr(unadjusted, name).estimate is not None]
    return with_cause(adjusted, Cause.absorbed(), absorbed)


def compliance_suffices(flow: list[ArmFlow], arm: int) -> bool:
    """Whether assignment changes the treatment taken enough that a low first-stage F just means a small sample."""
    counts = np.array([each.received[:-1] for each in flow], float)
    weights = contrast_weights(counts, arm, 0)
    with_full_compliance = 2
    return bool(weights @ weights <= MODEST_INFLATION * with_full_compliance + 1e-9)


def _contrast(fits: Fits, flow: list[ArmFlow], arm: int, settings: AnalysisSettings) -> Contrast:
    empty_arm = _empty_arm(flow, arm)
    not_taken = _not_taken(fits, flow, arm)
    unidentified = not_taken or _unidentified(flow, arm)
    no_itt = empty_arm or Cause.never_compared()
    too_few = Cause.too_few()
    unbounded = too_few if compliance_suffices(flow, arm) else Cause.too_weak()
    pair = arm - 1
    return Contrast(
        arm=flow[arm].arm,
        effect=_valid(fits.effect, pair, settings, if_absent=unidentified, if_unbounded=unbounded),
        adaptive_itt=_valid(fits.adaptive_itt, pair, settings, if_absent=no_itt, if_unbounded=too_few),
        tsls=_textbook(fits.tsls, pair, if_absent=unidentified),
        itt=_textbook(fits.itt, pair, if_absent=empty_arm),
        as_treated=_textbook(fits.as_treated, pair, if_absent=not_taken),
        instrument_strength=finite(fits.effect.strength[0, pair]),
    )


def _valid(
    fit: inference.Contrasts, pair: int, settings: AnalysisSettings, if_absent: Finding, if_unbounded: Finding
) -> ValidEstimate:
    estimate = fit.estimate[0, pair]
    if isnan(estimate):
        if fit.too_little_randomised[0]:
            if_absent = Cause.too_little_randomised(least=inference.MIN_RANDOMISED)
        return ValidEstimate(**_because(if_absent))

    interval = interval_of(fit, pair, inference.one_look_quantile(), settings)
    anytime = interval_of(fit, pair, inference.anytime_quantile(fit.n, settings.stopping.planned_size), settings)
    cause = None
    if None in anytime:
        cause = Cause.no_variation() if fit.constant[0] else if_unbounded
    p_value = finite(inference.two_sided_p(fit.z(0.0)[0, pair]))
    return ValidEstimate(
        estimate=estimate, interval=interval, p_value=p_value, anytime_interval=anytime, **_because(cause)
    )


def interval_of(fit: inference.Contrasts, pair: int, quantile: float | Floats, settings: AnalysisSettings) -> Interval:
    """One contrast's interval at this quantile, within what is possible."""
    low, high = fit.interval(quantile)
    return settings.scale.within_range(finite(fit.estimate[0, pair]), (finite(low[0, pair]), finite(high[0, pair])))


def _textbook(differences: Differences, pair: int, if_absent: Finding | None) -> TextbookEstimate:
    estimate, se = differences.estimate[pair], differences.se[pair]
    if isnan(estimate):
        return TextbookEstimate(**_because(if_absent))
    p_value = inference.two_sided_p(estimate / se) if se > 0 else None
    return TextbookEstimate(estimate=estimate, se=se, p_value=p_value)


def _because(cause: Finding | None) -> dict[str, Any]:
    return {} if cause is None else {"reason": cause.message, "cause": cause}


def _empty_arm(flow: list[ArmFlow], arm: int) -> Finding | None:
    for each in (flow[0], flow[arm]):
        if not each.with_outcome:
            return Cause.empty_arm(arm=each.arm)
    return None


def _not_taken(fits: Fits, flow: list[ArmFlow], arm: int) -> Finding | None:
    for treatment in (0, arm):
        if not fits.takers[treatment]:
            return Cause.treatment_not_taken(treatment=flow[treatment].arm)
    return None


def _unidentified(flow: list[ArmFlow], arm: int) -> Finding:
    empty = [each.arm for each in flow if not each.analysed]
    if empty:
        return Cause.nobody_analysed(empty_arms=empty)
    return Cause.singular(arm=flow[arm].arm, control=flow[0].arm)
