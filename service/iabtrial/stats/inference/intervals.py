"""Estimated contrasts, with their confidence intervals and confidence sequences."""

import math
from dataclasses import dataclass
from functools import cache
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from iabtrial.stats.data import Bools, Floats, Ints


@cache
def pairs(m: int) -> tuple[Ints, Ints]:
    """(first, second) for the P contrasts `second` minus `first`. The leading m − 1 are against the control."""
    first, second = np.triu_indices(m, 1)
    return first, second


def one_look_quantile(alpha: float = 0.05) -> float:
    """The χ²₁ quantile of an ordinary confidence interval, for a single analysis fixed in advance."""
    return NormalDist().inv_cdf(alpha / 2) ** 2


def two_sided_p(z: float) -> float:
    """The p-value of a z statistic, for a single analysis fixed in advance."""
    return math.erfc(abs(z) / math.sqrt(2))


def anytime_quantile(n: Floats, planned_size: int, alpha: float = 0.05) -> Floats:
    """The quantile of a confidence sequence after n outcomes: the normal-mixture boundary.

    It is valid at every n at once, and tightest at half the planned sample size.
    q = (1 + 1/(nρ))·log((1 + nρ)/α²), with ρ = 8.2 / (planned size / 2).
    """
    n_rho = np.maximum(n, 1) * 8.2 / (planned_size / 2)
    quantile: Floats = (1 + 1 / n_rho) * np.log((1 + n_rho) / alpha**2)
    return quantile


class Variance(NamedTuple):
    """A contrast's variance, were its true value Δ from the estimate: level − 2Δ·slope + Δ²·curve. Each is (R, P)."""

    level: Floats
    slope: Floats
    curve: Floats

    def at(self, distance: Floats) -> Floats:
        return self.level - 2 * distance * self.slope + distance * distance * self.curve

    def distances(self, quantile: Floats) -> tuple[Floats, Floats, Bools]:
        """The least and greatest Δ with Δ² ≤ quantile·variance(Δ), and whether there are any such ends."""
        level = quantile * self.level
        slope = quantile * self.slope
        curve = quantile * self.curve
        bounded = curve < 1
        # The roots of (1 − curve)·Δ² + 2·slope·Δ − level.
        leading = np.where(bounded, 1 - curve, 1.0)
        root = np.sqrt(slope * slope + leading * level)
        return (-slope - root) / leading, (-slope + root) / leading, bounded


@dataclass(frozen=True)
class Contrasts:
    """Every pairwise contrast of R trials, in the order of `pairs`."""

    n: Floats
    """(R,) randomised participants."""
    estimate: Floats
    """(R, P), NaN where it is not estimable."""
    too_little_randomised: Bools
    """(R,) whether certain assignments left too little to estimate from."""
    constant: Bools
    """(R,) whether every outcome is the same, which leaves their spread unknown."""
    robust: Variance
    pooled: Variance
    """The homoscedastic variance, which guards against a robust one that is far too small. Zero where not needed."""
    mean_square_weight: Floats
    """(R, P) the mean of h²: what one more participant, with a residual of 1, would add to the variance."""

    @property
    def se(self) -> Floats:
        """(R, P) heteroscedasticity-robust (HC0) standard errors."""
        se: Floats = np.sqrt(self.robust.level)
        return se

    @property
    def strength(self) -> Floats:
        """(R, P) first-stage F in its score form, or NaN. An interval is bounded when this exceeds its quantile."""
        curve = np.maximum(self.robust.curve, self.pooled.curve)
        strength: Floats = 1 / np.where(np.isnan(self.estimate), np.nan, curve)
        return strength

    def z(self, value: float) -> Floats:
        """(R, P) the signed root of the largest quantile whose interval excludes `value`. NaN where there is none.

        It is positive where the estimate is above the value. No interval is bounded beyond the first stage's strength.
        """
        distance = value - self.estimate
        variance = np.maximum(self.robust.at(distance), self.pooled.at(distance))
        at_the_limit = np.maximum(self.robust.curve, self.pooled.curve) * distance * distance
        variance = np.maximum(variance, at_the_limit)
        informative = (variance > 0) & ~self.constant[:, None]
        z: Floats = -distance / np.sqrt(np.where(informative, variance, np.nan))
        return z

    def interval(self, quantile: float | Floats) -> tuple[Floats, Floats]:
        """(R, P) confidence limits: the ends of the values that either variance accepts, for one quantile or (R,).

        The ends are infinite where that set is unbounded or the contrast is not estimable.
        """
        quantiles = np.reshape(quantile, (-1, 1))
        robust_low, robust_high, robust_bounded = self.robust.distances(quantiles)
        pooled_low, pooled_high, pooled_bounded = self.pooled.distances(quantiles)
        low = self.estimate + np.minimum(robust_low, pooled_low)
        high = self.estimate + np.maximum(robust_high, pooled_high)

        informative = ~np.isnan(self.estimate) & ~self.constant[:, None]
        bounded = informative & robust_bounded & pooled_bounded
        return np.where(bounded, low, -np.inf), np.where(bounded, high, np.inf)
