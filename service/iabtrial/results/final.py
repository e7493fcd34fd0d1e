"""The final result of a group-sequential trial: one answer, on everyone followed up, that allows for stopping.

It is worked out from the data as they stand, so it follows late outcomes and corrections until the lock. Of the
recorded analyses it takes only their sizes and boundaries, and how the trial ended.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from iabtrial.domain.trial.look import Look, ReviewedLook
from iabtrial.results.document import Ending, FinalContrast, FinalEstimate, FinalResult
from iabtrial.results.estimates import FittedTrial, fit_trial
from iabtrial.results.interim_analyses import judge
from iabtrial.results.settings import AnalysisSettings
from iabtrial.stats.data import TrialData
from iabtrial.stats.inference import Contrasts
from iabtrial.stats.plan.harm import all_open_crossed
from iabtrial.stats.plan.look import difference_with_z, z_scores
from iabtrial.stats.plan.schedule import Plan
from iabtrial.stats.plan.spending import upper_quantile
from iabtrial.stats.plan.stagewise import EarlierAnalysis, Shifts, Stagewise
from iabtrial.values import finite


class PresentFit(NamedTuple):
    """The data as they stand, for those whom an analysis would cover now."""

    fitted: FittedTrial
    size: int
    enrolled: int


class Conclusion(NamedTuple):
    result: FinalResult
    verdict: Look
    """The analysis of everyone that takes the place of the last one recorded. It spends all the alpha that is left."""


def present_fit(recorded: TrialData, settings: AnalysisSettings, whole: FittedTrial | None = None) -> PresentFit:
    """`whole` is the fit of everyone, if it has been made."""
    timing, looks = settings.kind.timing, settings.looks
    size = timing.size_now(recorded, [look.outcomes for look in looks])
    if settings.status == "locked" or (looks and looks[-1].final):
        size = len(recorded.assigned)
    covered = timing.covered(recorded, size)
    fitted = whole if whole is not None and covered is recorded else fit_trial(covered, settings)
    return PresentFit(fitted, timing.size(size, fitted.analysed), len(recorded.assigned))


def conclusion(plan: Plan, present: PresentFit, settings: AnalysisSettings) -> Conclusion | None:
    """The final result, or None if the trial has not concluded."""
    ended_by = _ending(plan, settings, present.enrolled)
    if ended_by is None:
        return None
    *earlier, last = settings.looks
    fitted, treatments = present.fitted, present.fitted.data.arms[1:]
    open_then = [arm not in last.closed_arms for arm in fitted.data.arms]
    sizes = [look.outcomes for look in earlier]
    verdict = judge(plan, fitted, open_then, outcomes=present.size, earlier=sizes, final=True)

    # Only the treatments that crossed at an early stop can be borne out: the stop took the others' later chances away.
    may_be_shown = {"final_analysis": treatments, "efficacy": last.shown}.get(ended_by, ())
    shown = [arm for arm in verdict.shown if arm in may_be_shown]
    contrasts = [_contrast(plan, present, earlier, pair, verdict.boundary, settings) for pair in range(len(treatments))]
    advantage = dict(zip(treatments, plan.sign * fitted.main.fit.estimate[0], strict=False))
    result = FinalResult(
        provisional=settings.status != "locked",
        participants=fitted.analysed,
        ended_by=ended_by,
        shown=shown,
        winner=max(shown, key=advantage.__getitem__, default=None),
        agrees=shown == last.shown,
        confidence=1 - 2 * plan.alpha_each,
        contrasts=contrasts,
    )
    return Conclusion(result, verdict)


def _ending(plan: Plan, settings: AnalysisSettings, enrolled: int) -> Ending | None:
    """How the trial concluded, if it has. Advice of futility or harm ends it only if it is then closed short."""
    if not settings.looks:
        return None
    last = settings.looks[-1]
    if last.decision == "efficacy" and not last.final:
        return "efficacy"
    closed_short = settings.is_closed and enrolled < plan.size
    stopped_on_advice = closed_short and last.decision == "futility" and not settings.awaits_final
    if not (last.final or stopped_on_advice):
        return None
    interim = [look for look in settings.looks if not look.final]
    if closed_short and interim and _all_harmful(interim[-1]):
        return "harm"
    return "final_analysis" if last.final else "futility"


def _all_harmful(look: ReviewedLook) -> bool:
    still_open = [each.arm for each in look.comparisons if each.arm not in look.closed_arms]
    return all_open_crossed(still_open, look.harmful)


def _contrast(
    plan: Plan,
    present: PresentFit,
    earlier: Sequence[ReviewedLook],
    pair: int,
    boundary: float,
    settings: AnalysisSettings,
) -> FinalContrast:
    fitted = present.fitted
    arm = fitted.data.arms[pair + 1]
    fits = {"effect": fitted.fits.effect, "itt": fitted.fits.adaptive_itt}
    z = float(z_scores(plan, fitted.main.fit)[0, pair])
    if math.isnan(z):
        # ITT can be estimable when the effect is not.
        z = float(z_scores(plan, fits["itt"])[0, pair])
    if math.isnan(z):
        plain = {name: _plain(fit, pair) for name, fit in fits.items()}
        return FinalContrast(arm=arm, method="repeated", **dict(plain[plan.estimand]), **plain)

    ordering = Stagewise([_as_earlier(look, pair) for look in earlier], present.size, z)
    stagewise = ordering.shifts_that_suit(plan.alpha_each)
    half_width = max(boundary, upper_quantile(plan.alpha_each))
    shifts = stagewise or Shifts(estimate=z, low=z - half_width, high=z + half_width)
    estimates = {name: _estimate(plan, fit, pair, ordering, shifts, settings) for name, fit in fits.items()}
    method = "stagewise" if stagewise else "repeated"
    return FinalContrast(arm=arm, method=method, **dict(estimates[plan.estimand]), **estimates)


def _as_earlier(look: ReviewedLook, pair: int) -> EarlierAnalysis:
    floors = [each for each in (look.futility_boundary, look.harm_boundary) if each is not None]
    return EarlierAnalysis(look.outcomes, look.boundary, max(floors, default=-math.inf), look.comparisons[pair].z)


def _estimate(
    plan: Plan, fit: Contrasts, pair: int, ordering: Stagewise, shifts: Shifts, settings: AnalysisSettings
) -> FinalEstimate:
    """The effect and ITT rise and fall together, so stopping on one calls for the same allowance in the other."""
    own_z = float(z_scores(plan, fit)[0, pair])
    if math.isnan(own_z):
        return _plain(fit, pair)
    estimate, *limits = (float(difference_with_z(plan, fit, ordering.z - shift)[0, pair]) for shift in shifts)
    if not math.isfinite(estimate):
        estimate = float(fit.estimate[0, pair])
    low, high = sorted(limits)
    return FinalEstimate(
        estimate=estimate,
        interval=settings.scale.within_range(estimate, (finite(low), finite(high))),
        one_sided_p=ordering.chance(ordering.z - own_z),
    )


def _plain(fit: Contrasts, pair: int) -> FinalEstimate:
    """For a contrast that has no test, because it is not estimable or every outcome is the same."""
    return FinalEstimate(estimate=finite(fit.estimate[0, pair]), interval=(None, None), one_sided_p=None)
