"""The baseline table by arm, what the estimates were adjusted for, and the warnings about both."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from iabtrial.errors import InvalidInput
from iabtrial.findings import Finding
from iabtrial.results.document import Adjusted, AnalysisSettings, BaselineLevel, BaselineSummary, Contrast
from iabtrial.results.estimates import Fits, instruments
from iabtrial.results.phrases import quoted
from iabtrial.results.sample import Sample
from iabtrial.stats.adjustment import MOST_TERMS, OUTCOMES_PER_TERM, Adjustment, predicting_arm
from iabtrial.stats.baseline import Column
from iabtrial.stats.data import Ints, TrialData
from iabtrial.text import choose

FIXED_BY_PLAN = "A planned trial adjusts for the strata and covariates of its design, and for no others."
_ESTIMATES = ("effect", "adaptive_itt", "tsls", "itt", "as_treated")
_ABSORBED = "The columns adjusted for leave no comparison between the arms. Adjust only for facts from before the draw."


def asking_for(data: TrialData, settings: AnalysisSettings, names: Sequence[str]) -> AnalysisSettings:
    """The settings of an analysis that is asked to adjust for some of a trial's baseline columns."""
    if not names:
        return settings
    if settings.plan is not None:
        raise InvalidInput(FIXED_BY_PLAN, field="covariate")
    if not data.baseline:
        raise InvalidInput("This trial has no sites, strata or covariates to adjust for.", field="covariate")
    choices = [column.name for column in data.baseline]
    return replace(settings, adjust_for=tuple(choose(name, choices, "column", field="covariate") for name in names))


def baseline_table(data: TrialData) -> list[BaselineSummary]:
    """Everyone assigned, other than in error, with or without an outcome."""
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


def adjusted(sample: Sample, fits: Fits, settings: AnalysisSettings) -> Adjusted | None:
    """The adjustment of the main estimate."""
    if not fits.adjustments:
        return None
    tests_itt = settings.plan is not None and settings.plan.estimand == "itt"
    adjustment = fits.adjustments["adaptive_itt" if tests_itt else "effect"]
    left_out = _left_out(sample, adjustment)
    used = [column.name for column in sample.columns if column.name not in left_out]
    if not used:
        message = "The estimates are not adjusted, as there are too few outcomes."
    elif settings.plan is not None:
        message = f"The looks and estimates are adjusted for {quoted(used)}, as the design lays down."
    else:
        message = (
            f"The estimates and the recommendation here are adjusted for {quoted(used)}. Their error rates hold only "
            "if those columns were chosen without seeing results. A running trial's own stopping rules are unadjusted."
        )
    terms = max(int(adjustment.rank[0]) - 1, 0)
    return Adjusted(columns=used, left_out=left_out, terms=terms, message=message)


def _left_out(sample: Sample, adjustment: Adjustment) -> list[str]:
    return [column.name for column, used in zip(sample.columns, adjustment.used[0], strict=True) if not used]


def with_absorbed_reasons(contrast: Contrast, unadjusted: Contrast) -> Contrast:
    """Say so where it is the adjustment that leaves no estimate."""
    changed = {}
    for name in _ESTIMATES:
        result = getattr(contrast, name)
        if result.estimate is None and getattr(unadjusted, name).estimate is not None:
            changed[name] = result.model_copy(update={"reason": _ABSORBED})
    return contrast.model_copy(update=changed)


def baseline_warnings(data: TrialData, sample: Sample, fits: Fits, adjustment: Adjusted | None) -> Iterator[Finding]:
    left_out = {name: None for each in fits.adjustments.values() for name in _left_out(sample, each)}
    if left_out:
        which = "The estimates" if adjustment and adjustment.left_out else "Some estimates, with fewer outcomes,"
        message = (
            f"There are too many columns for the data. {which} are not adjusted for {quoted(left_out)}. Each number, "
            f"and each level but the first, needs {OUTCOMES_PER_TERM} outcomes, and there can be at most {MOST_TERMS} "
            "besides the largest factor's. The intervals stay valid unless the allocation ratio depended on what is "
            "left out."
        )
        yield Finding(code="too_many_columns", message=message)

    used = adjustment.columns if adjustment else []
    others = [column.at(sample.rows) for column in (*data.baseline, *data.other_columns) if column.name not in used]
    predictors = predicting_arm(others, instruments(sample)) if others else []
    if predictors:
        message = (
            f"The arm assigned can be predicted from {quoted(predictors)}, beyond what chance explains. If that was "
            "known before the draw, the allocation ratio depended on it, and every estimate may be biased until it is "
            "adjusted for, as with --covariate or --factor. If it came after the draw, do not adjust for it."
        )
        yield Finding(code="column_predicts_arm", message=message)

    if data.baseline_corrections:
        times = "once" if data.baseline_corrections == 1 else f"{data.baseline_corrections:,} times"
        message = (
            f"Baseline values were added or changed after the draw, {times}. A value that was influenced by the arm "
            "or the outcome can bias adjusted estimates. The audit trail has each correction."
        )
        yield Finding(code="baseline_corrected", message=message)
