"""The instrumental-variable estimator, from moment sums, in time independent of the number of outcomes.

W is the instrument, X marks the treatment taken, and Y is the outcome. All three are centred, and W and X leave out the
control's coordinate, so they have m − 1 entries. A sum runs over the randomised participants.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from iabtrial.stats.data import Bools, Floats, Ints
from iabtrial.stats.inference.intervals import Contrasts, Variance, one_look_quantile, pairs
from iabtrial.stats.inference.moments import Moments, cell_moments, square_weights

POOLED_BELOW = 0.8
"""When the robust variance is below this share of the pooled one, an interval must hold under both."""

MIN_RANDOMISED = 10
"""When some assignments were certain, this many randomised outcomes for each arm must be left."""

_SINGULAR = 1e-9
ROUNDING = 1e-12


def contrasts(sums: Floats) -> Contrasts:
    """Every pairwise difference between treatments, from (R, m, G, 3) moment sums.

    With A = Σ WXᵀ, the effects against the control are θ̂ = A⁻¹ Σ WY, and the residuals are u = Y − Xᵀθ̂. A contrast c
    gives each participant the weight h = cᵀA⁻¹W. Its variance at a distance Δ is Σ h²(u − Δ·Xᵀd)², where d is the
    direction in which θ moves with cᵀθ. With two arms, inverting that is the robust Anderson–Rubin interval; with more,
    an approximation to it.

    It assumes the exclusion restriction (assignment acts only through the treatment taken), that effects do not depend
    on compliance type, and that outcomes are missing at random. All results are for large samples.
    """
    moments = Moments(sums)
    centred = _centre(moments)
    c = contrast_rows(moments.m)

    inverse, unidentified = invert(centred.wx, centred.ww, centred.n)
    theta = (inverse @ centred.wy[..., None])[..., 0]

    too_little_randomised = has_too_few_randomised(moments.m, centred.count, moments.everyone)
    estimable = is_identified(c, unidentified) & ~too_little_randomised[:, None]

    influence = _influence(c, inverse, centred, estimable)
    residuals = _residuals(moments, centred, theta)
    robust = _robust_variance(influence, residuals)
    return Contrasts(
        n=centred.count,
        estimate=np.where(estimable, theta @ c.T, np.nan),
        too_little_randomised=too_little_randomised,
        constant=centred.yy <= centred.rounding,
        robust=robust,
        pooled=_pooled_variance(influence, residuals, centred, robust),
        mean_square_weight=np.maximum(influence.h_squares, 0) / centred.n[:, None],
    )


def has_too_few_randomised(m: int, randomised: Floats, everyone: Floats | Ints) -> Bools:
    """(R,) whether leaving out the assignments that were certain has left too few to estimate from."""
    some_were_certain = randomised < everyone
    return some_were_certain & (randomised < MIN_RANDOMISED * m)


def is_identified(c: Floats, unidentified: Floats) -> Bools:
    """(R, P) whether each contrast has no part in a direction that `invert` found to be unidentified."""
    identified: Bools = np.abs(c @ unidentified).max(axis=2) < 1e-6
    return identified


def textbook_contrasts(cells: Floats) -> Contrasts:
    """Textbook 2SLS, which takes allocation to have been fixed, from (R, m, m, 3) cell sums."""
    return contrasts(cell_moments(cells))


def textbook_interval(cells: Floats, alpha: float = 0.05) -> tuple[Floats, Floats]:
    """(R, P) ends of the usual interval, estimate ± z·se. They are infinite where the contrast is not estimable."""
    fit = textbook_contrasts(cells)
    z = np.sqrt(one_look_quantile(alpha))
    half_width = np.where(np.isnan(fit.estimate), np.inf, z * fit.se)
    centre = np.nan_to_num(fit.estimate)
    return centre - half_width, centre + half_width


@cache
def contrast_rows(m: int) -> Floats:
    """(P, m − 1) the vector c of each pair."""
    first, second = pairs(m)
    identity = np.eye(m)
    return (identity[second] - identity[first])[:, 1:]


@dataclass(frozen=True)
class _Centred:
    """Means, and sums of products about them."""

    count: Floats
    """(R,) randomised participants."""
    n: Floats
    """(R,) the same, but at least 1, to divide by."""
    x_mean: Floats
    """(R, m) the share who took each treatment, the control included."""
    y_mean: Floats
    """(R,)"""
    w_mean: Floats
    """(R, m − 1)"""
    wx: Floats
    """(R, m − 1, m − 1) A = Σ WXᵀ"""
    wy: Floats
    """(R, m − 1) Σ WY"""
    ww: Floats
    """(R, m − 1, m − 1) Σ WWᵀ"""
    yy: Floats
    """(R,) Σ Y²"""
    rounding: Floats
    """(R,) a sum of squares no larger than this is rounding error."""

    def x_times(self, slopes: Floats) -> Floats:
        """(R, k, m) Xᵀb for a taker of each treatment, for each of (R, k, m − 1) vectors b."""
        for_control = np.zeros((*slopes.shape[:2], 1))
        uncentred = np.concatenate([for_control, slopes], axis=2)
        values: Floats = uncentred - uncentred @ self.x_mean[..., None]
        return values


def _centre(moments: Moments) -> _Centred:
    takers = moments.y(power=0)
    count = takers.sum(axis=1)
    n = np.maximum(count, 1)
    y_sum = moments.y(power=1).sum(axis=1)
    y_squares = moments.y(power=2).sum(axis=1)
    y_mean = y_sum / n

    w_by_treatment = moments.wy(power=0)
    w_mean = w_by_treatment.sum(axis=1) / n[:, None]
    centred_w_by_treatment = w_by_treatment - takers[..., None] * w_mean[:, None]
    return _Centred(
        count=count,
        n=n,
        x_mean=takers / n[:, None],
        y_mean=y_mean,
        w_mean=w_mean,
        wx=centred_w_by_treatment[:, 1:].mT,
        wy=moments.wy(power=1).sum(axis=1) - w_mean * y_sum[:, None],
        ww=moments.ww - n[:, None, None] * w_mean[:, :, None] * w_mean[:, None],
        yy=y_squares - y_sum * y_mean,
        rounding=ROUNDING * y_squares,
    )


def invert(a: Floats, ww: Floats, n: Floats) -> tuple[Floats, Floats]:
    """B = A⁻¹, and I − BA: the directions in which effects are not identified."""
    singular = np.linalg.slogdet(a).sign == 0
    invertible = np.where(singular[:, None, None], np.eye(a.shape[-1]), a)
    inverse = np.linalg.inv(invertible)
    moderate = np.abs(inverse).max(axis=(1, 2)) < 1 / (_SINGULAR * n)
    singular |= ~moderate

    unidentified = np.zeros(a.shape)
    if singular.any():
        inverse[singular], unidentified[singular] = _pseudo_invert(a[singular], ww[singular], n[singular, None])
    return inverse, unidentified


def _pseudo_invert(a: Floats, ww: Floats, n: Floats) -> tuple[Floats, Floats]:
    """The two-stage least squares pseudo-inverse of a singular A, which keeps the contrasts that are still identified.

    Dividing by infinity drops a direction: first those in which W never varied, then those that it does not move X in.
    """
    variances, directions = np.linalg.eigh(ww)
    sds = np.sqrt(np.where(variances > _SINGULAR * n, variances, np.inf))
    whiten = (directions / sds[:, None]).mT

    left, strengths, right = np.linalg.svd(whiten @ a)
    kept = strengths > 10 * _SINGULAR * np.sqrt(n)
    inverse = (right.mT / np.where(kept, strengths, np.inf)[:, None]) @ left.mT @ whiten
    unidentified = (right.mT * ~kept[:, None]) @ right
    return inverse, unidentified


@dataclass(frozen=True)
class _Influence:
    """How each of P contrasts depends on a participant."""

    h: Floats
    """(R, P, m) the weight h, as an intercept and a coefficient on each entry of the uncentred W."""
    h_squares: Floats
    """(R, P) Σ h²"""
    shift: Floats
    """(R, P, m) Xᵀd: how far the fitted outcome under each treatment moves when the contrast moves by 1."""


def _influence(c: Floats, inverse: Floats, centred: _Centred, estimable: Bools) -> _Influence:
    """The weights h and shifts of each contrast.

    With G = A⁻¹(Σ WWᵀ)A⁻ᵀ, Σ h² = cᵀGc and d = Gc / cᵀGc. d is zero where the contrast is not estimable.
    """
    coefficients = c @ inverse
    intercept = -coefficients @ centred.w_mean[..., None]
    gc = coefficients @ centred.ww @ inverse.mT
    h_squares = np.einsum("rpi,pi->rp", gc, c)
    d = gc / np.where(estimable & (h_squares > 0), h_squares, np.inf)[..., None]
    return _Influence(np.concatenate([intercept, coefficients], axis=2), h_squares, centred.x_times(d))


@dataclass(frozen=True)
class _Residuals:
    """Sums for each feature f of `Moments.products`. Feature 0 gives the plain sums, and h² is a mix of features."""

    count: Floats
    """(R, m, G − 1) Σ f, for each treatment."""
    total: Floats
    """(R, m, G − 1) Σ f·u, for each treatment."""
    squares: Floats
    """(R, G − 1) Σ f·u²"""


def _residuals(moments: Moments, centred: _Centred, theta: Floats) -> _Residuals:
    fitted = (centred.y_mean[:, None, None] + centred.x_times(theta[:, None])).mT
    count = moments.products(power=0)
    y_total = moments.products(power=1)
    total = y_total - fitted * count
    # u² = Y² − fitted·(Y + u)
    squares = moments.products(power=2) - fitted * (y_total + total)
    return _Residuals(count, total, squares.sum(axis=1))


def _robust_variance(influence: _Influence, residuals: _Residuals) -> Variance:
    """Σ h²(u − Δ·shift)², as a quadratic in Δ."""
    weights = square_weights(influence.h)
    h2_u2 = (weights @ residuals.squares[..., None])[..., 0]
    h2_u_by_treatment = weights @ residuals.total.mT
    h2_by_treatment = weights @ residuals.count.mT
    shift = influence.shift
    return Variance(
        level=np.maximum(h2_u2, 0),
        slope=np.einsum("rpx,rpx->rp", h2_u_by_treatment, shift),
        curve=np.einsum("rpx,rpx->rp", h2_by_treatment, shift * shift),
    )


def _pooled_variance(influence: _Influence, residuals: _Residuals, centred: _Centred, robust: Variance) -> Variance:
    """The variance with every h² replaced by its mean. It is zero unless the robust variance is much the smaller.

    An arm that has had few events by chance makes the robust variance far too small, and adaptive allocation then keeps
    that arm small. Pooling guards against this.
    """
    # A perfect fit is taken as if one outcome had been off by twice the outcomes' standard deviation.
    u_squares = residuals.squares[:, 0]
    one_outcome_off = 4 * np.maximum(centred.yy, 0) / centred.n
    u_squares = np.where(u_squares > centred.rounding, u_squares, one_outcome_off)[:, None]

    mean_h2 = np.maximum(influence.h_squares, 0) / centred.n[:, None]
    needed = robust.level < POOLED_BELOW * mean_h2 * u_squares
    weight = mean_h2 * needed
    shift = influence.shift
    return Variance(
        level=weight * u_squares,
        slope=weight * (shift @ residuals.total[..., :1])[..., 0],
        curve=weight * ((shift * shift) @ residuals.count[..., :1])[..., 0],
    )
