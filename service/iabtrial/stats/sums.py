"""Running sums in exact integer arithmetic.

A float sum depends on the order of its terms, and taking a mistyped 1e12 out again would leave the sum of squares
ruined for good. Fixed-point integers have neither fault, and can be centred exactly before they become floats.
"""

from collections.abc import Sequence

import numpy as np

from iabtrial.stats.data import Floats

FEATURE_BITS = 40
OUTCOME_BITS = 100

Totals = list[list[int]]
"""One cell: for k = 0, 1, 2, the fixed-point Σ f·yᵏ of each feature f. Feature 0 is the constant 1."""


def totals(features: Floats, outcomes: Sequence[float], signs: Sequence[int]) -> Totals:
    """The totals of n participants with (n, F) features. A sign of -1 takes a participant out again."""
    scaled = np.rint(np.ldexp(features, FEATURE_BITS)).tolist()
    ys = [round(y * 2.0**OUTCOME_BITS) for y in outcomes]
    powers = [signs, [s * y for s, y in zip(signs, ys, strict=True)]]
    powers.append([p * y for p, y in zip(powers[1], ys, strict=True)])
    result: Totals = (np.array(powers, object) @ np.array([list(map(int, row)) for row in scaled], object)).tolist()
    return result


def add(first: Totals | None, second: Totals) -> Totals:
    if first is None:
        return second
    return [[a + b for a, b in zip(*rows, strict=True)] for rows in zip(first, second, strict=True)]


def centred(cells: dict[int, Totals], shape: tuple[int, ...]) -> tuple[Floats, float]:
    """Σ f·(y − origin)ᵏ as a (*shape, 3) array, and the origin: the mean outcome over all cells.

    `shape` ends with the number of features, and `cells` is keyed by flat index into the axes before it.
    """
    count = sum(cell[0][0] for cell in cells.values())
    origin = sum(cell[1][0] for cell in cells.values()) // count if count else 0
    units = [2.0 ** -(FEATURE_BITS + k * OUTCOME_BITS) for k in range(3)]
    result = np.zeros((*shape, 3))
    flat = result.reshape(-1, shape[-1], 3)
    for index, cell in cells.items():
        flat[index] = [
            (float(n), float(y - origin * n), float(yy - origin * (2 * y - origin * n)))
            for n, y, yy in zip(*cell, strict=True)
        ]
    result *= units
    return result, origin / 2**OUTCOME_BITS
