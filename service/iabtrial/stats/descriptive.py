"""Plain comparisons of group means, which know nothing of how arms were allocated."""

from typing import NamedTuple

import numpy as np

from iabtrial.stats.data import Floats, Ints


class Differences(NamedTuple):
    """Each group's mean minus the first group's. The estimate is NaN where there is none."""

    estimate: Floats
    se: Floats


def _within_groups(m: int, group: Ints, values: Floats) -> tuple[Floats, Floats]:
    """Each group's mean (zero if it is empty), and each value less the mean of its group."""
    counts = np.bincount(group, minlength=m)
    means = np.bincount(group, values, m) / np.maximum(counts, 1)
    return means, values - means[group]


def mean_differences(m: int, group: Ints, outcome: Floats) -> Differences:
    """The m − 1 differences in mean outcome, with HC0 standard errors."""
    means, residuals = _within_groups(m, group, outcome)
    counts = np.bincount(group, minlength=m)
    variances = np.bincount(group, residuals * residuals, m) / np.maximum(counts, 1) ** 2
    means[counts == 0] = np.nan
    return Differences(means[1:] - means[0], np.sqrt(variances[1:] + variances[0]))


def trend(m: int, group: Ints, position: Floats, outcome: Floats) -> tuple[float, float] | None:
    """The slope of outcome on position with an intercept for each group, and its HC0 standard error."""
    _, x = _within_groups(m, group, position)
    _, y = _within_groups(m, group, outcome)
    spread = (x * x).sum()
    if not spread:
        return None
    slope = (x * y).sum() / spread
    residuals = y - slope * x
    se = np.sqrt(((x * residuals) ** 2).sum()) / spread
    return float(slope), float(se)


def share_trend(m: int, group: Ints) -> float:
    """The largest rank-sum z-score of a group coming early or late in a list. Zero for a list sorted by group."""
    n = len(group)
    counts = np.bincount(group, minlength=m)
    changes_of_group = np.count_nonzero(np.diff(group))
    if not n or changes_of_group < np.count_nonzero(counts):
        return 0.0
    centred_ranks = np.arange(n) - (n - 1) / 2
    rank_sums = np.bincount(group, centred_ranks, m)
    variances = np.maximum(counts * (n - counts), 1) * (n + 1) / 12
    return float(np.abs(rank_sums / np.sqrt(variances)).max())
