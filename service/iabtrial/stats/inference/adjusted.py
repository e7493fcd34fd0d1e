"""The covariate-adjusted estimator: that of `estimator`, on the residuals of W, X and Y given the baseline columns.

W has mean zero given the baseline, so the result is valid however wrong that regression is as a model. It needs every
row, as residuals do not come from running sums. Arrays have a first axis of R trials and a last of n participants.
"""

from collections.abc import Sequence

import numpy as np

from iabtrial.stats.adjustment import Adjustment
from iabtrial.stats.data import Bools, Floats, Ints
from iabtrial.stats.inference.estimator import (
    POOLED_BELOW,
    ROUNDING,
    contrast_rows,
    has_too_few_randomised,
    invert,
    is_identified,
)
from iabtrial.stats.inference.intervals import Contrasts, Variance

_FITTED_EXACTLY = 1e-9


def indicators(m: int, group: Ints) -> list[Bools]:
    """Who is in each of m groups but the first."""
    return [group == each for each in range(1, m)]


def adjusted_contrasts(
    adjustment: Adjustment,
    instruments: Sequence[Floats | Bools],
    treatment: Ints,
    outcome: Floats,
    *,
    everyone: Ints | None = None,
    hc0: bool = False,
) -> Contrasts:
    """Every pairwise contrast, from W's m − 1 coordinates, the treatments, and outcomes near zero, each (R, n).

    `everyone` counts participants before those whose arm was certain were left out. The regression shrinks a squared
    residual by 1 − leverage, and the variances undo that unless `hc0` is set. With no columns this is `contrasts`.
    """
    m = len(instruments) + 1
    count = adjustment.count.astype(float)
    n = np.maximum(count, 1)
    w = adjustment.residuals(instruments)
    x = adjustment.residuals(indicators(m, treatment))
    y = adjustment.residuals([outcome])[:, 0]
    c = contrast_rows(m)

    inverse, unidentified = invert(w @ x.mT, w @ w.mT, n)
    influence = inverse @ w
    theta = (influence @ y[..., None])[..., 0]
    u = y - (theta[:, None] @ x)[:, 0]

    if everyone is None:
        everyone = adjustment.count
    too_little_randomised = has_too_few_randomised(m, count, everyone)
    estimable = is_identified(c, unidentified) & ~too_little_randomised[:, None]

    # The unadjusted estimator makes no allowance for the intercept, so none is made here.
    inflation = np.ones(y.shape)
    mean_inflation = np.ones(n.shape)
    if not hc0:
        inflation = (1 - 1 / n[:, None]) / np.maximum(1 - adjustment.leverage, _FITTED_EXACTLY)
        mean_inflation = (n - 1) / np.maximum(n - adjustment.rank, 1)

    rounding = ROUNDING * np.sum(outcome * outcome, axis=1, where=adjustment.included)
    yy = _dot(y, y)
    uu = _dot(u, u)
    # As in `contrasts`, a perfect fit is taken as if one outcome had been off by twice the standard deviation.
    uu = np.where(uu > rounding, uu, 4 * yy / n)

    g = influence @ influence.mT
    robust = np.empty((3, *estimable.shape))
    pooled = np.empty_like(robust)
    mean_square_weight = np.empty(estimable.shape)
    for pair, row in enumerate(c):
        h = row @ influence
        h_squares = _dot(h, h)
        d = (g @ row) / np.where(estimable[:, pair] & (h_squares > 0), h_squares, np.inf)[:, None]
        shift = (d[:, None] @ x)[:, 0]

        weight = h * h * inflation
        weighted_u = weight * u
        robust[:, :, pair] = _dot(weighted_u, u), _dot(weighted_u, shift), _dot(weight * shift, shift)

        mean_weight = h_squares / n * mean_inflation
        mean_square_weight[:, pair] = mean_weight
        needed = robust[0, :, pair] < POOLED_BELOW * mean_weight * uu
        pooled[:, :, pair] = needed * mean_weight * np.array([uu, _dot(u, shift), _dot(shift, shift)])

    return Contrasts(
        n=count,
        estimate=np.where(estimable, theta @ c.T, np.nan),
        too_little_randomised=too_little_randomised,
        constant=yy <= rounding,
        robust=Variance(*robust),
        pooled=Variance(*pooled),
        mean_square_weight=mean_square_weight,
    )


def _dot(first: Floats, second: Floats) -> Floats:
    products: Floats = np.einsum("rn,rn->r", first, second)
    return products
