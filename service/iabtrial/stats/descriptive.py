"""Plain comparisons of group means, which know nothing of how arms were allocated."""

import numpy as np

from iabtrial.stats.data import Floats, Ints


def _within_groups(m: int, group: Ints, values: Floats) -> tuple[Floats, Floats]:
    """Each group's mean (zero if it is empty), and each value less the mean of its group."""
    means = np.bincount(group, values, m) / np.maximum(np.bincount(group, minlength=m), 1)
    return means, values - means[group]


def mean_differences(m: int, group: Ints, outcome: Floats) -> tuple[Floats, Floats]:
    """(m − 1,) each group's mean outcome less the first group's, and HC0 standard errors. NaN for an empty group."""
    means, residuals = _within_groups(m, group, outcome)
    counts = np.bincount(group, minlength=m)
    variances = np.bincount(group, residuals * residuals, m) / np.maximum(counts, 1) ** 2
    means[counts == 0] = np.nan
    return means[1:] - means[0], np.sqrt(variances[1:] + variances[0])


def trend(m: int, group: Ints, position: Floats, outcome: Floats) -> tuple[float, float] | None:
    """The slope of outcome on position with an intercept for each group, and its HC0 standard error."""
    _, x = _within_groups(m, group, position)
    _, y = _within_groups(m, group, outcome)
    spread = (x * x).sum()
    if not spread:
        return None
    slope = (x * y).sum() / spread
    return float(slope), float(np.sqrt(((x * (y - slope * x)) ** 2).sum()) / spread)


def share_trend(m: int, group: Ints) -> float:
    """The largest z-score of a group coming early or late in a list. Zero for a list that is sorted by group."""
    n, counts = len(group), np.bincount(group, minlength=m)
    if np.count_nonzero(np.diff(group)) < np.count_nonzero(counts) or not n:
        return 0.0
    rank_sums = np.bincount(group, np.arange(n) - (n - 1) / 2, m)
    return float(np.abs(rank_sums / np.sqrt(np.maximum(counts * (n - counts), 1) * (n + 1) / 12)).max())
