"""The baseline table by arm, what the estimates were adjusted for, and the warnings about both."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from iabtrial.errors import InvalidInput
from iabtrial.findings import Finding
from iabtrial.results.document import Adjusted, BaselineLevel, BaselineSummary
from iabtrial.results.estimates import FittedTrial, instruments
from iabtrial.results.sample import Sample
from iabtrial.results.sentences import Adjusting, Warn
from iabtrial.results.settings import AnalysisSettings
from iabtrial.stats.adjustment import MOST_TERMS, OUTCOMES_PER_TERM, Adjustment, predicting_arm
from iabtrial.stats.baseline import Column
from iabtrial.stats.clusters import randomised_clusters
from iabtrial.stats.data import Ints, TrialData
from iabtrial.text import choose

FIXED_BY_DESIGN = "A group-sequential design adjusts for its own strata and covariates, and for no others."


def adjusting_for(data: TrialData, settings: AnalysisSettings, names: Sequence[str]) -> AnalysisSettings:
    """The settings of an analysis that is asked to adjust for some of a trial's baseline columns."""
    if not names:
        return settings
    if settings.plan is not None:
        raise InvalidInput(FIXED_BY_DESIGN, field="covariate")
    if not data.baseline:
        raise InvalidInput("This trial has no sites, strata or covariates to adjust for.", field="covariate")
    choices = [column.name for column in data.baseline]
    return replace(settings, adjust_for=tuple(choose(name, choices, "column", field="covariate") for name in names))


def baseline_table(data: TrialData) -> list[BaselineSummary]:
    """Each baseline column by arm, for everyone assigned, other than in error, with or without an outcome."""
    rows = data.counted
    return [_summary(column.at(rows), data.assigned[rows], len(data.arms)) for column in data.baseline]


def _summary(column: Column, arm: Ints, m: int) -> BaselineSummary:
    is_absent = np.isnan(column.values)
    absent = np.bincount(arm[is_absent], minlength=m).tolist()
    values, arm = column.values[~is_absent], arm[~is_absent]
    if column.levels is not None:
        cells = np.bincount(values.astype(np.int64) * m + arm, minlength=len(column.levels) * m)
        by_level = zip(column.levels, cells.reshape(-1, m).tolist(), strict=True)
        levels = [BaselineLevel(level=level, counts=counts) for level, counts in by_level]
        return BaselineSummary(name=column.name, absent=absent, levels=levels)

    sizes = np.bincount(arm, minlength=m)
    means = np.bincount(arm, values, m) / np.maximum(sizes, 1)
    sds = np.sqrt(np.bincount(arm, (values - means[arm]) ** 2, m) / np.maximum(sizes - 1, 1))
    return BaselineSummary(
        name=column.name,
        absent=absent,
        means=[mean if size > 0 else None for mean, size in zip(means.tolist(), sizes, strict=True)],
        sds=[sd if size > 1 else None for sd, size in zip(sds.tolist(), sizes, strict=True)],
    )


def adjustment_of(fitted: FittedTrial, settings: AnalysisSettings) -> Adjusted | None:
    """What the main estimate is adjusted for."""
    if not fitted.fits.adjustments:
        return None
    adjustment = fitted.fits.adjustments["adaptive_itt" if settings.tests_itt else "effect"]
    left_out = _left_out(fitted.sample, adjustment)
    used = [column.name for column in fitted.sample.columns if column.name not in left_out]
    if not used:
        finding = Adjusting.too_few_outcomes()
    elif settings.plan is not None:
        finding = Adjusting.by_design(columns=used)
    else:
        finding = Adjusting.on_request(columns=used)
    terms = max(int(adjustment.rank[0]) - 1, 0)
    return Adjusted(columns=used, left_out=left_out, terms=terms, message=finding.message)


def _left_out(sample: Sample, adjustment: Adjustment) -> list[str]:
    return [column.name for column, used in zip(sample.columns, adjustment.used[0], strict=True) if not used]


def baseline_warnings(fitted: FittedTrial, adjustment: Adjusted | None) -> Iterator[Finding]:
    data, sample = fitted.data, fitted.sample
    left_out = {name: None for each in fitted.fits.adjustments.values() for name in _left_out(sample, each)}
    if left_out:
        affects_main = adjustment and adjustment.left_out
        wording = Warn.too_many_columns if affects_main else Warn.too_many_columns__for_some
        yield wording(columns=list(left_out), outcomes_per_term=OUTCOMES_PER_TERM, most_terms=MOST_TERMS)

    used = adjustment.columns if adjustment else []
    others = [column.at(sample.rows) for column in (*data.baseline, *data.other_columns) if column.name not in used]
    predictors = predicting_arm(others, instruments(sample)) if others else []
    if predictors:
        yield Warn.column_predicts_arm(columns=predictors)

    for column in (*data.baseline, *data.other_columns):
        clusters = randomised_clusters(column, data.assigned)
        if clusters:
            yield Warn.clusters_randomised(column=column.name, clusters=clusters)
            break

    if data.baseline_corrections:
        yield Warn.baseline_corrected(count=data.baseline_corrections)
