"""Lan–DeMets boundaries: how much of the type I error rate each analysis may spend, and the z that spends it.

Under the null the score z·√t is Brownian motion in the information fraction t. The chance of each value of the score,
among paths that have crossed no boundary yet, is carried from one analysis to the next on a fine grid.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from statistics import NormalDist
from typing import Literal

import numpy as np

from iabtrial.stats.data import Floats

Family = Literal["obrien-fleming", "pocock", "hwang-shih-decani", "power", "haybittle-peto"]

_STEP = 0.002
_SCORES = np.arange(-3500, 4501) * _STEP
"""The middle of each cell of the grid."""
_LOWER_EDGES = _SCORES - _STEP / 2
_KERNEL_SDS = 10
_BEYOND_THE_GRID = 1e-14
"""An analysis that spends less than this is given the boundary of a lone test, which errs on the safe side."""
_SMALLEST_CHANCE = 1e-300


@dataclass(frozen=True)
class Spending:
    family: Family = "obrien-fleming"
    parameter: float = 0.0
    """γ for Hwang–Shih–DeCani, ρ for the power family, and the z of every interim analysis for Haybittle–Peto."""

    def spent(self, alpha: float, t: float) -> float:
        """The one-sided type I error that may have been spent by the information fraction t.

        Haybittle–Peto boundaries spend whatever their fixed z does, which with many arms or analyses could be more than
        there is. So they are held to Pocock's function, which always leaves some for the final analysis.
        """
        if t <= 0:
            return 0.0
        if self.family == "obrien-fleming":
            return math.erfc(upper_quantile(alpha / 2) / math.sqrt(2 * t))
        if self.family in ("pocock", "haybittle-peto"):
            return alpha * math.log1p((math.e - 1) * t)
        if self.family == "power":
            return alpha * math.pow(t, self.parameter)
        gamma = self.parameter
        if abs(gamma) < 1e-9:
            return alpha * t
        return alpha * math.expm1(-gamma * t) / math.expm1(-gamma)


def upper_quantile(chance: float) -> float:
    """The z that a standard normal exceeds with this chance."""
    return -NormalDist().inv_cdf(max(chance, _SMALLEST_CHANCE))


@lru_cache(maxsize=8192)
def boundary(spending: Spending, alpha: float, fractions: tuple[float, ...], *, final: bool) -> float:
    """The z boundary of the last of these analyses."""
    spent_before = _spent_by(spending, alpha, fractions[:-1])
    spent_after = alpha if final else spending.spent(alpha, fractions[-1])
    z = _z_that_spends(spending, alpha, fractions, spent_before, spent_after - spent_before)
    if spending.family == "haybittle-peto" and not final:
        return max(z, spending.parameter)
    return z


@lru_cache(maxsize=8192)
def _spent_by(spending: Spending, alpha: float, fractions: tuple[float, ...]) -> float:
    """The type I error that these interim analyses have spent."""
    if not fractions or fractions[-1] <= 0:
        return 0.0
    if spending.family != "haybittle-peto":
        return spending.spent(alpha, fractions[-1])
    crossing = _arriving(spending, alpha, fractions) - _continuing(spending, alpha, fractions)
    return _spent_by(spending, alpha, fractions[:-1]) + float(crossing.sum())


def _z_that_spends(
    spending: Spending, alpha: float, fractions: tuple[float, ...], spent_before: float, to_spend: float
) -> float:
    if spent_before == 0 or to_spend < _BEYOND_THE_GRID:
        return upper_quantile(to_spend)
    chance_above = np.cumsum(_arriving(spending, alpha, fractions)[::-1])[::-1]
    surprise = -np.log(np.maximum(chance_above, _SMALLEST_CHANCE))
    score = float(np.interp(-math.log(to_spend), surprise, _LOWER_EDGES))
    return score / math.sqrt(fractions[-1])


def _arriving(spending: Spending, alpha: float, fractions: tuple[float, ...]) -> Floats:
    """The chance of reaching the last of these analyses with a score in each cell."""
    if len(fractions) == 1:
        return _spread((_SCORES == 0).astype(float), fractions[0])
    return _spread(_continuing(spending, alpha, fractions[:-1]), fractions[-1] - fractions[-2])


@lru_cache(maxsize=256)
def _continuing(spending: Spending, alpha: float, fractions: tuple[float, ...]) -> Floats:
    """The chance of reaching the last of these analyses with a score in each cell, and below its boundary."""
    limit = boundary(spending, alpha, fractions, final=False) * math.sqrt(fractions[-1])
    share_of_cell_below = np.clip((limit - _LOWER_EDGES) / _STEP, 0, 1)
    continuing: Floats = _arriving(spending, alpha, fractions) * share_of_cell_below
    return continuing


def _spread(chances: Floats, variance: float) -> Floats:
    """The chances after a normal step with this variance."""
    if variance <= 0:
        return chances
    reach = min(math.ceil(_KERNEL_SDS * math.sqrt(variance) / _STEP), len(_SCORES) // 2)
    steps = np.arange(-reach, reach + 1) * _STEP
    kernel = np.exp(-steps * steps / (2 * variance))
    return np.convolve(chances, kernel / kernel.sum(), mode="same")
