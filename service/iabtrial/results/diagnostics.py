"""Checks on an analysis: the four diagnostics that it always reports, and the warnings that it reports when due."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from iabtrial.findings import Finding
from iabtrial.results.contrasts import compliance_suffices
from iabtrial.results.document import ArmFlow, Contrast, Drift
from iabtrial.results.estimates import FittedTrial
from iabtrial.results.sample import Sample
from iabtrial.results.sentences import Cause, Diagnostic, Warn
from iabtrial.results.settings import AnalysisSettings
from iabtrial.stats.data import Bools, Floats, Ints
from iabtrial.stats.descriptive import share_trend, trend
from iabtrial.stats.inference import one_look_quantile
from iabtrial.stats.safeguards import reversals, uptake

WEAK_BELOW = 10
DRIFT_ALPHA = 0.01
MIN_FOR_DRIFT = 50
SMALL_SAMPLE = 100
FEW_PER_TREATMENT = 10
SHARE_TREND_Z = 4
CROSSOVER_SHARE = 0.05
CROSSOVER_Z = 3
RARE_SHARE = 0.05
"""A probability counts as very small below this fraction of an equal share."""


def diagnostics(flow: list[ArmFlow], contrasts: list[Contrast], drift: Drift | None) -> list[Finding]:
    shares = {arm.arm: arm.compliance for arm in flow if arm.compliance is not None}
    strengths = {each.arm: each.instrument_strength for each in contrasts if each.instrument_strength is not None}
    strength = Diagnostic.instrument_strength__unknown()
    if strengths:
        strength = Diagnostic.instrument_strength(weak_below=WEAK_BELOW, arms=strengths)
    return [
        Diagnostic.compliance(arms=shares) if shares else Diagnostic.compliance__unknown(),
        strength,
        Diagnostic.completeness(pending=_by_arm(flow, "pending"), lost=_by_arm(flow, "missing", "withdrawn")),
        _drift_diagnostic(drift),
    ]


def _by_arm(flow: list[ArmFlow], *fields: str) -> dict[str, dict[str, int]]:
    """The sum of these counts in each arm, or nothing if it is zero in all."""
    counts = [sum(getattr(arm, field) for field in fields) for arm in flow]
    if not any(counts):
        return {}
    return {arm.arm: {"count": count, "assigned": arm.assigned} for arm, count in zip(flow, counts, strict=True)}


def measure_drift(sample: Sample) -> Drift | None:
    if len(sample.arm) < MIN_FOR_DRIFT:
        return None
    fit = trend(sample.m, sample.arm, sample.position, sample.outcome)
    if fit is None:
        return None
    slope, se = fit
    return Drift(change=slope, se=se)


def _is_significant(drift: Drift) -> bool:
    return drift.change**2 > one_look_quantile(DRIFT_ALPHA) * drift.se**2


def _drift_diagnostic(drift: Drift | None) -> Finding:
    if drift is None:
        return Diagnostic.drift__unknown()
    wording = Diagnostic.drift if _is_significant(drift) else Diagnostic.drift__unclear
    return wording(change=drift.change, se=drift.se)


@dataclass(frozen=True)
class CheckedTrial:
    """What the warnings are drawn from. The arrays cover the participants in the estimates by treatment taken."""

    fitted: FittedTrial
    settings: AnalysisSettings
    flow: list[ArmFlow]
    contrasts: list[Contrast]
    drift: Drift | None

    @cached_property
    def treatment(self) -> Ints:
        return self.fitted.sample.treatment[self.fitted.sample.treated]

    @cached_property
    def outcome(self) -> Floats:
        sample = self.fitted.sample
        return sample.outcome[sample.treated] + sample.origin

    @property
    def randomised(self) -> int:
        return round(float(self.fitted.fits.effect.n[0]))

    @property
    def has_estimate(self) -> bool:
        return any(contrast.effect.estimate is not None for contrast in self.contrasts)

    def names(self, marked: Bools) -> list[str]:
        return [self.flow[arm].arm for arm in np.flatnonzero(marked)]


def warnings_about(trial: CheckedTrial) -> list[Finding]:
    checks = (
        _subgroup,
        _not_estimable,
        _weak_instrument,
        _wrong_way,
        _void_margin,
        _crossover,
        _thin_data,
        _extreme_probabilities,
        _probabilities_missing,
        _drift,
        _out_of_range,
        _left_out,
    )
    return [finding for check in checks for finding in check(trial)]


def _subgroup(trial: CheckedTrial) -> Iterator[Finding]:
    if trial.fitted.data.is_subgroup:
        yield Warn.subgroup()


def _not_estimable(trial: CheckedTrial) -> Iterator[Finding]:
    """One warning for each cause."""
    absent = [each for each in trial.contrasts if each.effect.estimate is None]
    causes = [each.effect.cause for each in absent]
    for position, cause in enumerate(causes):
        if cause is not None and cause not in causes[:position]:
            arms = [each.arm for each in absent if each.effect.cause == cause]
            yield Warn.not_estimable(arms=arms, cause=cause.code).followed_by(cause)


def _weak_instrument(trial: CheckedTrial) -> Iterator[Finding]:
    weak = [
        contrast.arm
        for arm, contrast in enumerate(trial.contrasts, start=1)
        if contrast.instrument_strength is not None
        and contrast.instrument_strength < WEAK_BELOW
        and not compliance_suffices(trial.flow, arm)
    ]
    if weak:
        yield Warn.weak_instrument(arms=weak)


def _wrong_way(trial: CheckedTrial) -> Iterator[Finding]:
    counts = np.array([arm.received[:-1] for arm in trial.flow], float)
    shares = uptake(counts)
    excess = (shares - shares.diagonal()) * reversals(counts[None])[0]
    if not excess.any():
        return
    # With two arms each reversal mirrors the other, and the active treatment's is the plainer to read.
    if excess[:, 1:].any():
        excess[:, 0] = 0
    z, x = divmod(int(excess.argmax()), len(excess))
    arms = trial.fitted.data.arms
    yield Warn.wrong_way(treatment=arms[x], own_share=shares[x, x], arm=arms[z], share=shares[z, x])


def _void_margin(trial: CheckedTrial) -> Iterator[Finding]:
    for margin in dict.fromkeys(trial.settings.void_margins):
        yield Warn.void_margin(margin=margin)


def _crossover(trial: CheckedTrial) -> Iterator[Finding]:
    """Warn when assignment to one active arm changes the uptake of another active treatment.

    Without this, an effect that differs between people is still estimated as an average over those whom assignment
    moves from the control. With it, other treatments' effects on other people leak in.
    """
    received = np.array([arm.received for arm in trial.flow])
    sizes = np.maximum(received.sum(axis=1, keepdims=True), 1)
    took_active = received[:, 1:-1]
    shares = took_active / sizes

    # Entry [z, x] compares active arm z with the control arm, in the share who took active treatment x.
    gaps = np.abs(shares[1:] - shares[0])
    pooled_share = (took_active[1:] + took_active[0]) / (sizes[1:] + sizes[0])
    se = np.sqrt(pooled_share * (1 - pooled_share) * (1 / sizes[1:] + 1 / sizes[0]))
    clear = gaps > np.maximum(CROSSOVER_SHARE, CROSSOVER_Z * se)
    np.fill_diagonal(clear, False)
    if clear.any():
        z, x = divmod(int((gaps * clear).argmax()), len(gaps))
        active = trial.fitted.data.arms[1:]
        yield Warn.crossover(treatment=active[x], arm=active[z], share=shares[z + 1, x], control_share=shares[0, x])


def _thin_data(trial: CheckedTrial) -> Iterator[Finding]:
    """Warn of few participants, of no variation, and of few events in an outcome that takes exactly two values."""
    if not trial.has_estimate:
        return
    takers = trial.fitted.fits.takers
    few_takers = (takers > 0) & (takers < FEW_PER_TREATMENT)
    if trial.randomised < SMALL_SAMPLE:
        yield Warn.small_sample(count=trial.randomised)
    elif few_takers.any():
        yield Warn.small_sample__few_takers(least=FEW_PER_TREATMENT, treatments=trial.names(few_takers))

    is_low = trial.outcome == trial.outcome.min()
    is_high = trial.outcome == trial.outcome.max()
    if is_low.all():
        yield Cause.no_variation()
    elif (is_low | is_high).all():
        events = np.bincount(trial.treatment[is_high], minlength=len(trial.flow))
        few_events = (takers > 0) & (np.minimum(events, takers - events) < FEW_PER_TREATMENT)
        if few_events.any():
            yield Warn.few_events(least=FEW_PER_TREATMENT, treatments=trial.names(few_events))


def _extreme_probabilities(trial: CheckedTrial) -> Iterator[Finding]:
    analysed = len(trial.outcome)
    if trial.randomised != analysed:
        yield Warn.deterministic_allocation(count=analysed - trial.randomised, analysed=analysed)
    sample = trial.fitted.sample
    if sample.target is None:
        return
    limit = RARE_SHARE / sample.m
    very_small = (sample.target > 0) & (sample.target < limit)
    affected = very_small[sample.treated].any(axis=1).sum()
    if affected:
        yield Warn.small_probabilities(count=affected, analysed=analysed, limit=limit)


def _probabilities_missing(trial: CheckedTrial) -> Iterator[Finding]:
    data = trial.fitted.data
    if data.probabilities is None and share_trend(len(data.arms), data.assigned) > SHARE_TREND_Z:
        yield Warn.probabilities_missing()


def _drift(trial: CheckedTrial) -> Iterator[Finding]:
    if trial.drift is None or not _is_significant(trial.drift):
        return
    if trial.fitted.sample.adaptive:
        consequence = Warn.drift__if_adaptive()
    elif trial.fitted.sample.target is None:
        consequence = Warn.drift__if_unknown()
    else:
        consequence = Warn.drift__if_fixed()
    yield _drift_diagnostic(trial.drift).followed_by(consequence)


def _out_of_range(trial: CheckedTrial) -> Iterator[Finding]:
    """Warn of effects that are larger than the outcome's range, or that imply a mean outcome outside it."""
    if not len(trial.outcome):
        return
    lowest, highest = trial.settings.kind.analysis_range
    low = trial.outcome.min() if lowest is None else lowest
    high = trial.outcome.max() if highest is None else highest
    width = (high - low) * (1 + 1e-6)
    middle = (low + high) / 2

    # An effect that is not estimable is NaN, and so is never outside.
    effects = np.array([0, *(contrast.effect.estimate for contrast in trial.contrasts)], float)
    mean_effect_taken = effects[trial.treatment].mean()
    means_from_middle = (trial.outcome - middle).mean() + effects - mean_effect_taken
    outside = (np.abs(effects) > width) | (np.abs(means_from_middle) > width / 2)
    if outside.any():
        wording = Warn.out_of_range__so_far if None in (lowest, highest) else Warn.out_of_range
        yield wording(treatments=trial.names(outside), low=low, high=high)


def _left_out(trial: CheckedTrial) -> Iterator[Finding]:
    """One warning for each way in which participants are left out of an estimate."""
    is_censored = any(arm.partly_followed for arm in trial.flow)
    missing_outcomes = Warn.missing_outcomes__censored if is_censored else Warn.missing_outcomes
    counts = {
        missing_outcomes: _by_arm(trial.flow, "missing", "withdrawn"),
        Warn.pending_outcomes: _by_arm(trial.flow, "pending"),
        Warn.missing_treatments: _by_arm(trial.flow, "treatment_unknown"),
    }
    if trial.settings.off_protocol == "exclude":
        counts[Warn.off_protocol] = _by_arm(trial.flow, "off_protocol")
    for wording, arms in counts.items():
        if arms:
            yield wording(arms=arms)
