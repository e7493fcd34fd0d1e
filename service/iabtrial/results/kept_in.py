"""The estimates that a conclusion must hold in: the main one, and the same with everyone who has an outcome."""

from dataclasses import dataclass, replace

import numpy as np

from iabtrial.results.document import AnalysisSettings
from iabtrial.results.estimates import Fits, fit_all
from iabtrial.results.sample import Sample, for_estimator, select
from iabtrial.stats.data import Floats, TrialData
from iabtrial.stats.safeguards import Basis, kept_in_treatment


@dataclass(frozen=True)
class Grounds:
    main: Basis
    kept_in: tuple[Basis, ...]
    """Empty when nobody with an outcome is left out."""

    @property
    def bases(self) -> tuple[Basis, ...]:
        return (self.main, *self.kept_in)

    @property
    def left_out(self) -> int:
        return int(self.bases[-1].counts.sum() - self.main.counts.sum())


def grounds_of(data: TrialData, settings: AnalysisSettings, sample: Sample, fits: Fits) -> Grounds:
    """Of the plan's estimand, or of the effect. Both estimates are made, and adjusted, by the same code.

    `data` is as it was recorded: for a time to an event, the pseudo-values are made again with everyone in.
    """
    main = _basis(settings, sample, fits)
    if main.counts.sum() == np.count_nonzero(~np.isnan(data.outcome)):
        return Grounds(main, ())
    everyone = select(for_estimator(_with_everyone(data), settings), settings)
    return Grounds(main, (_basis(settings, everyone, fit_all(everyone)),))


def _with_everyone(data: TrialData) -> TrialData:
    received = kept_in_treatment(len(data.arms), data.assigned, data.received)
    status = None if data.status is None else np.where(data.status == "in_error", "withdrawn", data.status)
    return replace(data, received=received, status=status)


def _basis(settings: AnalysisSettings, sample: Sample, fits: Fits) -> Basis:
    m = sample.m
    if settings.plan is not None and settings.plan.estimand == "itt":
        as_assigned: Floats = np.diag(np.bincount(sample.arm, minlength=m)).astype(float)
        return Basis(fits.adaptive_itt, as_assigned[None])
    cell = sample.arm * m + sample.treatment
    counts = np.bincount(cell[sample.treated], minlength=m * m).reshape(1, m, m)
    return Basis(fits.effect, counts.astype(float))
