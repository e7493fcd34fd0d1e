"""Fitting the estimators to one trial, and the sensitivity analysis that keeps in everyone who has an outcome."""

from dataclasses import dataclass, field, replace

import numpy as np

from iabtrial.results.sample import Sample, for_estimator, sample_of
from iabtrial.results.settings import AnalysisSettings
from iabtrial.stats import inference
from iabtrial.stats.adjustment import Adjustment
from iabtrial.stats.data import Bools, Floats, Ints, TrialData
from iabtrial.stats.descriptive import Differences, mean_differences
from iabtrial.stats.inference.moments import instrument
from iabtrial.stats.safeguards import Basis, kept_in_treatment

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


@dataclass(frozen=True)
class FittedTrial:
    data: TrialData
    """With the numbers that the estimator takes in place of what was recorded."""
    sample: Sample
    fits: Fits
    main: Basis
    """The estimate that decisions rest on."""
    kept_in: tuple[Basis, ...] = ()
    """The same with everyone who has an outcome, in which a decision must also hold. Empty if nobody is left out."""

    @property
    def bases(self) -> tuple[Basis, ...]:
        return (self.main, *self.kept_in)

    @property
    def analysed(self) -> int:
        """How many are in the main estimate."""
        return int(self.main.counts.sum())

    @property
    def left_out(self) -> int:
        """How many have an outcome, but are outside the main estimate."""
        return int(self.bases[-1].counts.sum()) - self.analysed


def fit_trial(recorded: TrialData, settings: AnalysisSettings) -> FittedTrial:
    """Fit the trial and, if that leaves anyone out, fit it again from what was recorded with them kept in."""
    fitted = _fit_once(recorded, settings)
    if fitted.analysed == np.count_nonzero(~np.isnan(recorded.outcome)):
        return fitted
    return replace(fitted, kept_in=(_fit_once(_with_everyone(recorded), settings).main,))


def _fit_once(recorded: TrialData, settings: AnalysisSettings) -> FittedTrial:
    data = for_estimator(recorded, settings)
    sample = sample_of(data, settings)
    fits = fit_all(sample)
    if settings.tests_itt:
        fit, counts = fits.adaptive_itt, np.diag(np.bincount(sample.arm, minlength=sample.m))
    else:
        fit, counts = fits.effect, sample.counts
    return FittedTrial(data, sample, fits, Basis(fit, counts[None].astype(float)))


def _with_everyone(data: TrialData) -> TrialData:
    received = kept_in_treatment(len(data.arms), data.assigned, data.received)
    status = None if data.status is None else np.where(data.status == "in_error", "withdrawn", data.status)
    return replace(data, received=received, status=status)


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
    """Adjust each estimate by a regression among its own participants, shared where those are the same people."""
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
