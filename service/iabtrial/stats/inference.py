"""Treatment contrasts and intervals that stay valid under adaptive allocation, drift and weak instruments.

Everything is computed from moment sums of shape (R, m, G, 3): for each replicate and treatment taken, Σ f·yᵏ for
k = 0, 1, 2 and the G features f of `moment_features`. Outcomes should be centred near their mean first.
"""

from dataclasses import dataclass
from functools import cache
from statistics import NormalDist

import numpy as np

from iabtrial.stats.data import Bools, Floats, Ints
from iabtrial.stats.instrument import instrument

POOLED_BELOW = 0.8
"""When the robust variance is below this share of the pooled one, an interval must hold under both."""

MIN_RANDOMISED = 10
"""When some assignments were certain, this many randomised outcomes for each arm must be left."""

_SINGULAR = 1e-9
_ROUNDING = 1e-12


@cache
def pairs(m: int) -> tuple[Ints, Ints]:
    """(first, second) for the P contrasts `second` minus `first`. The leading m − 1 are against the control."""
    first, second = np.triu_indices(m, 1)
    return first, second


@cache
def _triangle(m: int) -> tuple[Ints, Ints, Ints]:
    """The rows and columns of an upper triangle, and the (m, m) feature index of each entry of v·vᵀ."""
    rows, columns = np.triu_indices(m)
    index = np.empty((m, m), np.int64)
    index[rows, columns] = index[columns, rows] = 1 + np.arange(len(rows))
    return rows, columns, index


def moment_count(m: int) -> int:
    return 1 + m * (m + 1) // 2


def moment_features(arm: Ints, target: Floats) -> Floats:
    """(n, G) features: 1, then the upper triangle of v·vᵀ. Stored sums are made of these, so they never change.

    v is the instrument W with the control's coordinate replaced by 1 for a randomised assignment, 0 for a certain one.
    """
    m = target.shape[1]
    v = np.ascontiguousarray(instrument(arm, target).T)
    v[0] = v.any(axis=0)
    rows, columns, _ = _triangle(m)
    features = np.ones((moment_count(m), len(arm)))
    np.multiply(v[rows], v[columns], out=features[1:])
    return features.T


def _powers(outcome: Floats, seen: Bools | None) -> list[Floats]:
    if seen is None:
        return [np.ones(outcome.shape), outcome, outcome * outcome]
    y = np.where(seen, outcome, 0.0)
    return [seen.astype(float), y, y * y]


def cell_sums(m: int, arm: Ints, treatment: Ints, outcome: Floats, seen: Bools | None = None) -> Floats:
    """(R, m, m, 3) Σ yᵏ by arm assigned and treatment taken, from (R, k) arrays. `seen` marks who counts."""
    replicates = len(arm)
    cell = ((np.arange(replicates)[:, None] * m + arm) * m + treatment).ravel()
    totals = [np.bincount(cell, power.ravel(), replicates * m * m) for power in _powers(outcome, seen)]
    return np.stack(totals, axis=-1, dtype=float).reshape(replicates, m, m, 3)


def cell_moments(cells: Floats, target: Floats | None = None) -> Floats:
    """Moment sums from (R, m, m, 3) cell sums whose participants share (R, m) probabilities, or a fixed allocation."""
    m = cells.shape[1]
    if target is None:
        # Once centred, the instrument spans the same space for any fixed ratio, so the ratio need not be known.
        target = np.full((1, m), 1 / m)
    table = moment_features(np.tile(np.arange(m), len(target)), np.repeat(target, m, axis=0))
    sums = cells.reshape(-1, m, m * 3).mT @ np.ascontiguousarray(table).reshape(len(target), m, -1)
    result: Floats = sums.reshape(len(cells), m, 3, -1).mT
    return result


def feature_moments(m: int, features: Floats, treatment: Ints, outcome: Floats, seen: Bools | None = None) -> Floats:
    """Moment sums from (R, k, G) features and (R, k) treatments and outcomes."""
    taken = treatment[:, None, :] == np.arange(m)[:, None]
    weights = taken[:, :, None] * np.stack(_powers(outcome, seen), axis=1)[:, None]
    sums = weights.reshape(len(treatment), m * 3, -1) @ features
    result: Floats = sums.reshape(len(treatment), m, 3, -1).mT
    return result


def block_moments(arm: Ints, treatment: Ints, outcome: Floats, target: Floats, seen: Bools | None = None) -> Floats:
    """Moment sums of a block of (R, k) participants, with (R, k, m) probabilities, or (R, m) when they share them."""
    m = target.shape[-1]
    if target.ndim == 2:
        return cell_moments(cell_sums(m, arm, treatment, outcome, seen), target)
    features = moment_features(arm.ravel(), target.reshape(-1, m)).reshape(*arm.shape, -1)
    return feature_moments(m, features, treatment, outcome, seen)


def one_look_quantile(alpha: float = 0.05) -> float:
    """The χ²₁ quantile, for a single look fixed in advance."""
    return NormalDist().inv_cdf(alpha / 2) ** 2


def anytime_quantile(n: Floats, planned_size: int, alpha: float = 0.05) -> Floats:
    """The normal-mixture boundary after n outcomes: valid at every look at once, and tightest at half the plan."""
    scaled = np.maximum(n, 1) * 8.2 / (planned_size / 2)
    result: Floats = (1 + 1 / scaled) * np.log((1 + scaled) / alpha**2)
    return result


@dataclass(frozen=True)
class Contrasts:
    """Every pairwise contrast of R replicates, in the order of `pairs`."""

    n: Floats
    """(R,) randomised participants."""
    estimate: Floats
    """(R, P), NaN where it is not estimable."""
    too_little_randomised: Bools
    """(R,) whether certain assignments left too little to estimate from."""
    constant: Bools
    """(R,) whether every outcome is the same, which leaves their spread unknown."""
    variance: Floats
    """(2, 3, R, P): the robust and the pooled variance at a distance Δ from the estimate are [0] − 2Δ·[1] + Δ²·[2].

    The pooled one is zero where it is not needed.
    """

    @property
    def se(self) -> Floats:
        """(R, P) heteroscedasticity-robust (HC0) standard errors."""
        result: Floats = np.sqrt(self.variance[0, 0])
        return result

    @property
    def strength(self) -> Floats:
        """(R, P) first-stage F in its score form, or NaN. An interval is bounded when this exceeds its quantile."""
        result: Floats = 1 / np.where(np.isnan(self.estimate), np.nan, self.variance[:, 2].max(axis=0))
        return result

    def interval(self, quantile: float | Floats) -> tuple[Floats, Floats]:
        """(R, P) ends of {estimate + Δ: Δ² ≤ quantile·variance(Δ)} for one quantile or (R,) of them.

        The ends are infinite where that set is unbounded or the contrast is not estimable.
        """
        q = np.reshape(quantile, (-1, 1))
        level, slope, curve = q * self.variance.swapaxes(0, 1)
        bounded = (curve < 1).all(axis=0) & ~np.isnan(self.estimate) & ~self.constant[:, None]
        lead = np.where(bounded, 1 - curve, 1.0)
        root = np.sqrt(slope * slope + lead * level)
        low = self.estimate + ((-slope - root) / lead).min(axis=0)
        high = self.estimate + ((-slope + root) / lead).max(axis=0)
        return np.where(bounded, low, -np.inf), np.where(bounded, high, np.inf)


def _invert(a: Floats, spread: Floats, n: Floats) -> tuple[Floats, Floats]:
    """B = A⁻¹, and I − BA: the directions in which effects are not identified.

    A singular A gets the two-stage least squares pseudo-inverse, which keeps the contrasts that are still identified.
    """
    identity = np.eye(a.shape[-1])
    singular = np.linalg.slogdet(a).sign == 0
    inverse = np.linalg.inv(np.where(singular[:, None, None], identity, a))
    singular |= ~(np.abs(inverse).max(axis=(1, 2)) < 1 / (_SINGULAR * n))
    unknown = np.zeros(a.shape)
    if singular.any():
        size = n[singular, None]
        values, vectors = np.linalg.eigh(spread[singular])
        whiten = (vectors / np.sqrt(np.where(values > _SINGULAR * size, values, np.inf))[:, None]).mT
        left, values, right = np.linalg.svd(whiten @ a[singular])
        kept = values > 10 * _SINGULAR * np.sqrt(size)
        inverse[singular] = (right.mT / np.where(kept, values, np.inf)[:, None]) @ left.mT @ whiten
        unknown[singular] = (right.mT * ~kept[:, None]) @ right
    return inverse, unknown


def contrasts(sums: Floats) -> Contrasts:
    """Instrumental-variable contrasts from (R, m, G, 3) moment sums, in time independent of the number of outcomes.

    With W, the one-hot treatment X and Y centred, A = Σ WXᵀ and θ̂ = A⁻¹ Σ WY. A contrast c has weights h = cᵀA⁻¹W.
    Its variance at a distance Δ is Σ h²(u − Δ·Xᵀd)², where u are the residuals and d is the direction in which θ moves
    with cᵀθ. With two arms, inverting that is the robust Anderson–Rubin interval; with more, an approximation to it.

    It assumes that assignment acts only through the treatment taken, that effects do not depend on compliance type,
    and that outcomes are missing at random. All results are for large samples.
    """
    m = sums.shape[1]
    rows, columns, index = _triangle(m)
    first, second = pairs(m)
    c = (np.eye(m)[second] - np.eye(m)[first])[:, 1:]

    plain = sums[:, :, 1]
    randomised, y_sum, y_squares = plain.sum(axis=1).T
    n = np.maximum(randomised, 1)
    x_mean, y_mean = plain[..., 0] / n[:, None], y_sum / n
    by_treatment = sums[:, :, 2 : m + 1, 0]
    w_mean = by_treatment.sum(axis=1) / n[:, None]
    a = (by_treatment - plain[..., :1] * w_mean[:, None])[:, 1:].mT
    wy = sums[:, :, 2 : m + 1, 1].sum(axis=1) - w_mean * y_sum[:, None]
    spread = sums[..., 0].sum(axis=1)[:, index[1:, 1:]] - n[:, None, None] * w_mean[:, :, None] * w_mean[:, None]

    inverse, unknown = _invert(a, spread, n)
    theta = (inverse @ wy[..., None])[..., 0]
    too_little = (randomised < MIN_RANDOMISED * m) & (randomised < sums[:, :, 0, 0].sum(axis=1))
    estimable = (np.abs(c @ unknown).max(axis=2) < 1e-6) & ~too_little[:, None]

    def per_treatment(slopes: Floats) -> Floats:
        """Xᵀ·slopes for each treatment, with X centred: (R, any, m − 1) to (R, any, m)."""
        values = np.concatenate([np.zeros((*slopes.shape[:2], 1)), slopes], axis=2)
        result: Floats = values - values @ x_mean[..., None]
        return result

    b = c @ inverse
    gc = b @ spread @ inverse.mT
    h_squares = np.einsum("rpi,pi->rp", gc, c)
    shift = per_treatment(gc / np.where(estimable & (h_squares > 0), h_squares, np.inf)[..., None])
    fitted = y_mean[:, None, None] + per_treatment(theta[:, None])

    # Σ f, Σ f·u and Σ f·u² for each treatment. A sum weighted by h² is a combination of these over the features f.
    s0, s1, s2 = np.moveaxis(sums[:, :, 1:], 3, 0)
    u1 = s1 - fitted.mT * s0
    u2 = (s2 - fitted.mT * (s1 + u1)).sum(axis=1)
    h = np.concatenate([-b @ w_mean[..., None], b], axis=2)
    weights = h[..., rows] * h[..., columns] * np.where(rows == columns, 1.0, 2.0)
    robust = [
        np.maximum((weights @ u2[..., None])[..., 0], 0),
        np.einsum("rpx,rpx->rp", weights @ u1.mT, shift),
        np.einsum("rpx,rpx->rp", weights @ s0.mT, shift * shift),
    ]

    # An arm that has had few events by chance makes the robust variance far too small, and adaptive allocation then
    # keeps that arm small. The variance from pooled residuals guards against this. A perfect fit is taken as if one
    # outcome had been off by twice the outcomes' standard deviation.
    total = y_squares - y_sum * y_mean
    residual = np.where(u2[:, 0] > _ROUNDING * y_squares, u2[:, 0], 4 * np.maximum(total, 0) / n)
    scale = np.maximum(h_squares, 0) / n[:, None]
    scale *= robust[0] < POOLED_BELOW * scale * residual[:, None]
    pooled = [
        scale * residual[:, None],
        scale * (shift @ u1[..., :1])[..., 0],
        scale * ((shift * shift) @ s0[..., :1])[..., 0],
    ]
    return Contrasts(
        n=randomised,
        estimate=np.where(estimable, theta @ c.T, np.nan),
        too_little_randomised=too_little,
        constant=total <= _ROUNDING * y_squares,
        variance=np.array([robust, pooled]),
    )


def textbook_contrasts(cells: Floats) -> Contrasts:
    """Textbook 2SLS, which takes allocation to have been fixed, from (R, m, m, 3) cell sums."""
    return contrasts(cell_moments(cells))


def textbook_interval(cells: Floats, alpha: float = 0.05) -> tuple[Floats, Floats]:
    """(R, P) ends of the usual interval, estimate ± z·se. They are infinite where the contrast is not estimable."""
    fit = textbook_contrasts(cells)
    half = np.where(np.isnan(fit.estimate), np.inf, np.sqrt(one_look_quantile(alpha)) * fit.se)
    centre = np.nan_to_num(fit.estimate)
    return centre - half, centre + half
