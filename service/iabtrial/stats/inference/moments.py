"""The instrument, and the moment sums that reduce any number of participants to what the estimator needs.

The instrument W is how far an assignment fell from what its probabilities led one to expect. Moment sums have shape
(R, m, G, 3): for each trial and treatment taken, Σ f·yᵏ for k = 0, 1, 2 and the G features f of `moment_features`.
Outcomes should be centred near their mean first. `Moments` reads the sums by name.
"""

from dataclasses import dataclass
from functools import cache, reduce
from math import sqrt

import numpy as np

from iabtrial.stats.data import Bools, Floats, Ints


def _quadrature(low: float, high: float, doublings: int) -> tuple[Floats, Floats]:
    """Shifts τ and weights w with Σ w / (λ + τ) ≈ λ^(−1/2) for λ in [low, high].

    This is the midpoint rule for (2/π)∫ dt / (λ + t²) in the elliptic variable of dt / √((t² + low)(t² + high)).
    Its nodes come from undoing Gauss's arithmetic-geometric mean, one doubling for each step.
    """
    a, b = sqrt(low), sqrt(high)
    products = []
    for _ in range(doublings + 1):
        products.append(a * b)
        a, b = sqrt(a * b), (a + b) / 2
    nodes = [sqrt(products.pop())]
    for product in reversed(products):
        upper = [sqrt(x * x + product) + x for x in nodes]
        nodes = upper + [product / t for t in upper]
    shifts = np.array(nodes) * np.array(nodes)
    return shifts, np.sqrt((shifts + low) * (shifts + high)) / (len(nodes) * b)


_SHIFTS, _WEIGHTS = _quadrature(1e-5, 0.5, doublings=4)
_CHUNK = 1024


def instrument(arm: Ints, target: Floats) -> Floats:
    """W = V^(−1/2)(e_Z − π) with V = diag(π) − ππᵀ, as (n, m), for (n,) assigned arms and (n, m) probabilities.

    V is diagonal less rank one, so (V + τ)⁻¹(e_Z − π) = g_Z·(e_Z − πg / Σπg) with g = 1/(π + τ), and the root is a
    weighted sum of 16 such terms. That is exact to 1e-9 when every non-zero probability is at least 1e-5, and gives
    rarer draws a bounded weight. Each term has mean zero under π, so validity does not rest on this accuracy.
    An assignment that was certain, or impossible, has W = 0.

    Stored running sums are made from these values and `verify` compares them exactly, so they never change. Only
    +, −, ×, ÷ and √ are used, in a fixed order, which gives the same bits on any machine and for any batch size.
    """
    result = np.empty(target.shape)
    for start in range(0, len(arm), _CHUNK):
        part = slice(start, start + _CHUNK)
        z, p = arm[part], np.ascontiguousarray(target[part].T)
        rows = np.arange(len(z))
        chance = p[z, rows]
        share = p[:, None] / (p[:, None] + _SHIFTS[:, None])
        share *= _WEIGHTS[:, None] / (chance + _SHIFTS[:, None]) / reduce(np.add, share)
        w = reduce(np.add, share.swapaxes(0, 1)) * np.where(chance > 0, -1.0, 0.0)
        # W sums to zero. Taking its own entry from the others avoids cancellation when the draw was nearly certain.
        w[z, rows] = 0
        w[z, rows] = -reduce(np.add, w)
        result[part] = w.T
    return result


@cache
def _upper_triangle(m: int) -> tuple[Ints, Ints]:
    rows, columns = np.triu_indices(m)
    return rows, columns


@cache
def _feature_index(m: int) -> Ints:
    """(m, m) which feature holds each entry of v·vᵀ."""
    rows, columns = _upper_triangle(m)
    index = np.empty((m, m), np.int64)
    index[rows, columns] = index[columns, rows] = 1 + np.arange(len(rows))
    return index


def moment_count(m: int) -> int:
    return 1 + m * (m + 1) // 2


def moment_features(arm: Ints, target: Floats) -> Floats:
    """(n, G) features: 1, then the upper triangle of v·vᵀ. Stored sums are made of these, so they never change.

    v is the instrument W with the control's coordinate replaced by 1 for a randomised assignment, 0 for a certain one.
    So feature 0 counts everyone, feature 1 counts the randomised, the next m − 1 are W, and the rest are W·Wᵀ.
    """
    m = target.shape[1]
    v = np.ascontiguousarray(instrument(arm, target).T)
    v[0] = v.any(axis=0)
    rows, columns = _upper_triangle(m)
    features = np.ones((moment_count(m), len(arm)))
    np.multiply(v[rows], v[columns], out=features[1:])
    return features.T


def square_weights(coefficients: Floats) -> Floats:
    """The weights on the entries of `Moments.products` that add up to (aᵀv)², for (..., m) coefficients a."""
    rows, columns = _upper_triangle(coefficients.shape[-1])
    times_counted = np.where(rows == columns, 1.0, 2.0)
    weights: Floats = coefficients[..., rows] * coefficients[..., columns] * times_counted
    return weights


@dataclass(frozen=True)
class Moments:
    """Moment sums by name. All but `everyone` are over randomised participants, and none is centred."""

    sums: Floats

    @property
    def m(self) -> int:
        return int(self.sums.shape[1])

    @property
    def everyone(self) -> Floats:
        """(R,) the number of participants, randomised or not."""
        count: Floats = self.sums[:, :, 0, 0].sum(axis=1)
        return count

    def y(self, power: int) -> Floats:
        """(R, m) Σ Yᵏ for each treatment taken. Power 0 counts its takers."""
        return self.sums[:, :, 1, power]

    def wy(self, power: int) -> Floats:
        """(R, m, m − 1) Σ W·Yᵏ for each treatment taken."""
        return self.sums[:, :, 2 : self.m + 1, power]

    @property
    def ww(self) -> Floats:
        """(R, m − 1, m − 1) Σ W·Wᵀ"""
        features: Floats = self.sums[..., 0].sum(axis=1)
        return features[:, _feature_index(self.m)[1:, 1:]]

    def products(self, power: int) -> Floats:
        """(R, m, G − 1) Σ f·Yᵏ for each treatment taken, and each entry f of v·vᵀ. The first f is the constant 1."""
        return self.sums[:, :, 1:, power]


def _powers(outcome: Floats, seen: Bools | None) -> list[Floats]:
    """y⁰, y¹ and y², all zero where the participant is not seen."""
    if seen is None:
        return [np.ones(outcome.shape), outcome, outcome * outcome]
    y = np.where(seen, outcome, 0.0)
    return [seen.astype(float), y, y * y]


def cell_sums(m: int, arm: Ints, treatment: Ints, outcome: Floats, seen: Bools | None = None) -> Floats:
    """(R, m, m, 3) Σ yᵏ by arm assigned and treatment taken, from (R, k) arrays. `seen` marks who counts."""
    replicates = len(arm)
    trial = np.arange(replicates)[:, None]
    cell = ((trial * m + arm) * m + treatment).ravel()
    totals = [np.bincount(cell, power.ravel(), replicates * m * m) for power in _powers(outcome, seen)]
    return np.stack(totals, axis=-1, dtype=float).reshape(replicates, m, m, 3)


def cell_moments(cells: Floats, target: Floats | None = None) -> Floats:
    """Moment sums from (R, m, m, 3) cell sums whose participants share an (R, m) target, or a fixed allocation."""
    m = cells.shape[1]
    if target is None:
        # Once centred, the instrument spans the same space for any fixed ratio, so the ratio need not be known.
        target = np.full((1, m), 1 / m)
    # Everyone on one arm has the same features, so those are worked out once for each arm.
    every_arm = np.tile(np.arange(m), len(target))
    features = moment_features(every_arm, np.repeat(target, m, axis=0))
    features_by_arm = np.ascontiguousarray(features).reshape(len(target), m, -1)
    sums = cells.reshape(-1, m, m * 3).mT @ features_by_arm
    result: Floats = sums.reshape(len(cells), m, 3, -1).mT
    return result


def feature_moments(m: int, features: Floats, treatment: Ints, outcome: Floats, seen: Bools | None = None) -> Floats:
    """Moment sums from (R, k, G) features and (R, k) treatments and outcomes."""
    replicates = len(treatment)
    took = treatment[:, None, :] == np.arange(m)[:, None]
    powers = np.stack(_powers(outcome, seen), axis=1)
    powers_by_treatment = took[:, :, None] * powers[:, None]
    sums = powers_by_treatment.reshape(replicates, m * 3, -1) @ features
    result: Floats = sums.reshape(replicates, m, 3, -1).mT
    return result


def block_moments(arm: Ints, treatment: Ints, outcome: Floats, target: Floats, seen: Bools | None = None) -> Floats:
    """Moment sums of a block of (R, k) participants, with (R, k, m) targets, or (R, m) when they share them."""
    m = target.shape[-1]
    if target.ndim == 2:
        return cell_moments(cell_sums(m, arm, treatment, outcome, seen), target)
    features = moment_features(arm.ravel(), target.reshape(-1, m)).reshape(*arm.shape, -1)
    return feature_moments(m, features, treatment, outcome, seen)
