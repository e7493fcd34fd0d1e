"""Whether a baseline column says anything about the arm that was drawn. In a randomised trial none should."""

from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from iabtrial.stats.adjustment import OUTCOMES_PER_TERM
from iabtrial.stats.baseline import Column
from iabtrial.stats.data import Floats

FALSE_ALARMS = 0.001
"""The chance of naming any column, when none is related to the arm."""
ARM_BY_ANOTHER_NAME = 0.99
"""A column that explains this much of the arm is a copy of it."""


def predicting_arm(columns: Sequence[Column], w: Floats) -> list[str]:
    """The names of the columns that the (m − 1, n) instrument depends on.

    With W scaled to unit variance, the sum of squares that a column's k terms explain is χ² on k(m − 1) degrees.
    """
    n = w.shape[1]
    if not columns or not n:
        return []
    centred = w - w.mean(axis=1, keepdims=True)
    variances, directions = np.linalg.eigh(centred @ centred.T / n)
    varies = variances > 1e-9
    scaled = (directions[:, varies] / np.sqrt(variances[varies])).T @ centred

    names = []
    for column in columns:
        explained, terms = _explained(column, scaled)
        degrees = terms * len(scaled)
        can_test = degrees > 0 and terms * OUTCOMES_PER_TERM <= n
        is_copy = explained > ARM_BY_ANOTHER_NAME * scaled.size
        if can_test and not is_copy and explained > _chi_squared_above(FALSE_ALARMS / len(columns), degrees):
            names.append(column.name)
    return names


def _explained(column: Column, w: Floats) -> tuple[float, int]:
    """The sum of squares of a centred W that the column explains, and its number of terms."""
    absent = np.isnan(column.values)
    group = absent.astype(np.int64)
    if column.levels is not None:
        group = np.where(absent, 0, column.values + 1).astype(np.int64)
    sizes = np.bincount(group)
    explained = sum((np.bincount(group, row) ** 2 / np.maximum(sizes, 1)).sum() for row in w)
    terms = int(np.count_nonzero(sizes)) - 1

    present = column.values[~absent]
    if column.levels is None and len(present) and np.ptp(present) > 0:
        centred = np.where(absent, 0, column.values - present.mean()) / np.ptp(present)
        explained += ((w @ centred) ** 2).sum() / (centred @ centred)
        terms += 1
    return float(explained), terms


def _chi_squared_above(chance: float, degrees: int) -> float:
    """Wilson and Hilferty's approximation. So far into the tail it is a little too high."""
    variance = 2 / (9 * degrees)
    return float(degrees * (1 - variance - NormalDist().inv_cdf(chance) * np.sqrt(variance)) ** 3)
