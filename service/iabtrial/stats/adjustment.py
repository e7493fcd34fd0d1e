"""Covariate adjustment: the residuals of a variable after least squares on baseline columns.

A numeric column is one term, and a second marks where it is absent. A factor has a term for each level but one, and
absence is a level. Arrays have a first axis of R trials and a last of n participants.
"""

from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from iabtrial.stats.baseline import Column
from iabtrial.stats.data import Bools, Floats, Ints

OUTCOMES_PER_TERM = 5
"""A trial must have this many outcomes for each term, or plan to."""
OUTCOMES_PER_TERM_SO_FAR = 2
"""An early interim analysis needs only this many, so that all analyses but the very first use the same terms."""
MOST_TERMS = 300
"""The limit on terms. It does not count those of the largest factor, which take no memory."""

_COLLINEAR = 1e-11


class Adjustment:
    """The regression on an intercept and on as many columns as the sample size allows, among the (R, n) included.

    Which columns are used never depends on an outcome's value or on an arm. `planned` is the maximum sample size of a
    group-sequential design.
    """

    def __init__(self, columns: Sequence[Column], included: Bools, planned: int = 0) -> None:
        self.included = included
        self.count: Ints = included.sum(axis=1)
        """(R,)"""
        self.wanted: Ints = np.zeros((len(included), len(columns)), np.int64)
        """(R, columns) the terms that each column needs."""
        for place, column in enumerate(columns):
            self.wanted[:, place] = _terms_needed(column, included)
        self.used = _within_room(self.wanted, self.count, planned)
        """(R, columns) whether each column is in the regression."""

        # Taking out each level's mean is the same as a term for each level, and much less work.
        places = np.flatnonzero((self.used & (self.wanted > 0)).any(axis=0)).tolist()
        factors = [place for place in places if columns[place].levels is not None]
        largest = max(factors, key=lambda place: self.wanted[:, place].max(), default=None)
        level = np.zeros(included.shape, np.int64)
        if largest is not None:
            level = _level(columns[largest], included) * self.used[:, largest, None]
            places.remove(largest)
        self._group = _numbered_apart(level)
        self._group_size = np.maximum(np.bincount(self._group.ravel(), included.ravel()), 1)

        terms = [term for place in places for term in _terms(columns[place], included & self.used[:, place, None])]
        self._basis = _orthonormal(self._within_groups(terms), self.count)

        self.leverage: Floats = included / self._group_size[self._group]
        """(R, n) the weight of each participant's own value in their fitted value."""
        self.leverage += np.einsum("rkn,rkn->rn", self._basis, self._basis)
        self.rank: Floats = np.rint(self.leverage.sum(axis=1))
        """(R,) the terms that are not collinear, with the intercept."""

    def residuals(self, variables: Sequence[Floats | Bools]) -> Floats:
        """(R, j, n) from j variables of shape (R, n). They are zero for anyone who is not included."""
        within = self._within_groups(variables)
        within -= (within @ self._basis.mT) @ self._basis
        return within

    def _within_groups(self, variables: Sequence[Floats | Bools]) -> Floats:
        replicates, n = self.included.shape
        within = np.empty((replicates, len(variables), n))
        for place, variable in enumerate(variables):
            values = np.where(self.included, variable, 0.0)
            means = np.bincount(self._group.ravel(), values.ravel()) / self._group_size
            within[:, place] = (values - means[self._group]) * self.included
        return within


def _within_room(wanted: Ints, count: Ints, planned: int) -> Bools:
    """(R, columns) which to use. The column with the most terms, or the last of a tie, goes until the rest fit."""
    room = np.minimum(np.maximum(count, planned) // OUTCOMES_PER_TERM, count // OUTCOMES_PER_TERM_SO_FAR)
    used = np.ones(wanted.shape, bool)
    last = wanted.shape[1] - 1
    for _ in range(wanted.shape[1]):
        terms = wanted * used
        total = terms.sum(axis=1)
        too_many = (total > room) | (total - terms.max(axis=1) > MOST_TERMS)
        if not too_many.any():
            break
        largest = last - terms[:, ::-1].argmax(axis=1)
        used[too_many, largest[too_many]] = False
    return used


def _level(column: Column, included: Bools) -> Ints:
    """(R, n) 0 where the value is absent or the participant is not included, and otherwise the level from 1."""
    return np.where(included & ~np.isnan(column.values), column.values + 1, 0).astype(np.int64)


def _numbered_apart(level: Ints) -> Ints:
    """Renumber the groups so that no two trials share a number, and one `bincount` serves them all."""
    width = int(level.max(initial=0)) + 1
    return level + width * np.arange(len(level))[:, None]


def _range(column: Column, present: Bools) -> tuple[Floats, Floats]:
    """(R, 1) the least value, and the distance to the greatest. Both are zero where there are no values."""
    values = np.broadcast_to(column.values, present.shape)
    low = values.min(axis=1, keepdims=True, where=present, initial=np.inf)
    high = values.max(axis=1, keepdims=True, where=present, initial=-np.inf)
    any_present = present.any(axis=1, keepdims=True)
    return np.where(any_present, low, 0), np.where(any_present, high - low, 0)


def _terms_needed(column: Column, included: Bools) -> Ints:
    if column.levels is not None:
        occurs = np.zeros((len(included), len(column.levels) + 1), bool)
        trial, _ = np.nonzero(included)
        occurs[trial, _level(column, included)[included]] = True
        levels: Ints = np.maximum(occurs.sum(axis=1) - 1, 0)
        return levels
    present = included & ~np.isnan(column.values)
    _, width = _range(column, present)
    varies = width[:, 0] > 0
    partly_absent = present.any(axis=1) & (present != included).any(axis=1)
    terms: Ints = varies.astype(np.int64) + partly_absent
    return terms


def _terms(column: Column, included: Bools) -> list[Floats | Bools]:
    """A column's regression terms, each scaled from 0 to 1 so that one tolerance for collinearity suits any units."""
    if column.levels is not None:
        level = _level(column, included)
        return [included & (level == each) for each in np.unique(level[included])[1:]]
    present = included & ~np.isnan(column.values)
    low, width = _range(column, present)
    scaled = np.where(present, (column.values - low) / np.where(width > 0, width, 1), 0)
    absent = included & ~present
    return [scaled, absent] if absent.any() else [scaled]


def _orthonormal(terms: Floats, count: Ints) -> Floats:
    """(R, k, n) rows of unit length that span the terms. A collinear direction becomes a row of zeros."""
    squares, directions = np.linalg.eigh(terms @ terms.mT)
    independent = squares > _COLLINEAR * count[:, None]
    lengths = np.sqrt(np.where(independent, squares, np.inf))
    basis: Floats = (directions / lengths[:, None]).mT @ terms
    return basis


FALSE_ALARMS = 0.001
"""The chance of naming any column, when none is related to the arm."""
ARM_BY_ANOTHER_NAME = 0.99
"""A column that explains this much of the arm is a copy of it."""


def predicting_arm(columns: Sequence[Column], w: Floats) -> list[str]:
    """The names of the columns that predict the arm, by a test of the (m − 1, n) instrument W on each.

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
    """The upper χ² quantile, by Wilson and Hilferty's approximation. So far into the tail it is a little too high."""
    variance = 2 / (9 * degrees)
    return float(degrees * (1 - variance - NormalDist().inv_cdf(chance) * np.sqrt(variance)) ** 3)
