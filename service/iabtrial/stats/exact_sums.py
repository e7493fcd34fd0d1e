"""Running sums in exact integer arithmetic.

A float sum depends on the order of its terms, and taking a mistyped 1e12 out again would leave the sum of squares
ruined for good. Fixed-point integers have neither fault, and can be centred exactly before they become floats.
"""

from collections.abc import Sequence

import numpy as np

from iabtrial.stats.data import Floats

FEATURE_BITS = 40
OUTCOME_BITS = 100
_UNITS = np.array([2.0 ** -(FEATURE_BITS + k * OUTCOME_BITS) for k in range(3)])

Totals = list[list[int]]
"""One cell: for k = 0, 1, 2, the fixed-point Σ f·yᵏ of each feature f. Feature 0 is the constant 1."""


def totals(features: Floats, outcomes: Sequence[float], signs: Sequence[int]) -> Totals:
    """The totals of n participants with (n, F) features. A sign of -1 takes a participant out again."""
    scaled = np.rint(np.ldexp(features, FEATURE_BITS)).tolist()
    fixed_features = [list(map(int, row)) for row in scaled]
    fixed_outcomes = [round(y * 2.0**OUTCOME_BITS) for y in outcomes]
    signed_outcomes = [sign * y for sign, y in zip(signs, fixed_outcomes, strict=True)]
    signed_squares = [signed * y for signed, y in zip(signed_outcomes, fixed_outcomes, strict=True)]
    # Arrays of objects keep Python's unbounded integers.
    powers = np.array([signs, signed_outcomes, signed_squares], object)
    result: Totals = (powers @ np.array(fixed_features, object)).tolist()
    return result


def count(cell: Totals) -> int:
    return cell[0][0] >> FEATURE_BITS


def add(first: Totals | None, second: Totals) -> Totals:
    if first is None:
        return second
    return [[a + b for a, b in zip(*rows, strict=True)] for rows in zip(first, second, strict=True)]


def centred(cells: dict[int, Totals], shape: tuple[int, ...]) -> tuple[Floats, float]:
    """Σ f·(y − origin)ᵏ as a (*shape, 3) array, and the origin: the mean outcome over all cells.

    `shape` ends with the number of features, and `cells` is keyed by flat index into the axes before it.
    """
    count = sum(cell[0][0] for cell in cells.values())
    total = sum(cell[1][0] for cell in cells.values())
    origin = total // count if count else 0

    values: list[int] = []
    for cell in cells.values():
        for f, fy, fyy in zip(*cell, strict=True):
            centred_fy = fy - origin * f
            centred_fyy = fyy - origin * (fy + centred_fy)
            values += (f, centred_fy, centred_fyy)

    result = np.zeros((*shape, 3))
    if cells:
        by_cell = result.reshape(-1, shape[-1], 3)
        by_cell[list(cells)] = np.array(values, float).reshape(len(cells), -1, 3) * _UNITS
    return result, origin / 2**OUTCOME_BITS
