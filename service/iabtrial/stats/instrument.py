"""The instrument: how far an assignment fell from what its probabilities led one to expect.

Stored running sums are made from these values and `verify` compares them exactly, so they never change. Only
+, −, ×, ÷ and √ are used, in a fixed order, which gives the same bits on any machine and for any batch size.
"""

from functools import reduce
from math import sqrt

import numpy as np

from iabtrial.stats.data import Floats, Ints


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
