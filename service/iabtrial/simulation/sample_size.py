"""The number of participants at which a design reaches a given power."""

import math
from collections.abc import Callable
from statistics import NormalDist
from typing import Any

SMALLEST = 100
"""No stopping rule is checked before this many outcomes."""
GROWTH = 16
PRECISION = 0.02
_USUAL_BOUNDARY = 2.1
_BRACKET = 0.03

PowerAt = Callable[[int], dict[str, Any]]


def search(power_at: PowerAt, target: float, start: int) -> dict[str, Any]:
    """Double the size until it is enough, then narrow it down. `power_at` gives the {mean, se} of power at a size.

    The search ends within PRECISION of a size that is too small, or once the power above the target is less than its
    standard error. `participants` is None when GROWTH times the starting size is not enough.
    """
    start = max(start, SMALLEST)
    return _narrow(power_at, target, {start: power_at(start)}, SMALLEST, GROWTH * start)


def search_near(power_at: PowerAt, target: float, guess: int, smallest: int) -> dict[str, Any]:
    """The same from a fair guess, which is first corrected as if the power were that of one normal test."""
    quantile = NormalDist().inv_cdf
    tried = {guess: power_at(guess)}
    reached = min(max(tried[guess]["mean"], 0.1), 0.99)
    scale = (max(_USUAL_BOUNDARY + quantile(target), 0) / (_USUAL_BOUNDARY + quantile(reached))) ** 2
    corrected = guess * min(scale, 4)
    for size in (math.ceil(corrected * (1 + _BRACKET)), math.floor(corrected * (1 - _BRACKET))):
        if size >= smallest and size not in tried:
            tried[size] = power_at(size)
    return _narrow(power_at, target, tried, smallest, GROWTH * guess)


def _narrow(
    power_at: PowerAt, target: float, tried: dict[int, dict[str, Any]], smallest: int, limit: int
) -> dict[str, Any]:
    def excess(size: int) -> float:
        return float(tried[size]["mean"] if size in tried else 0) - target

    high = min((size for size in tried if excess(size) >= 0), default=max(tried))
    low = max((size for size in tried if size < high), default=smallest - 1)
    while excess(high) < 0 and high < limit:
        low, high = high, 2 * high
        tried[high] = power_at(high)
    while excess(high) > (tried[high]["se"] or 0) and high - low > max(PRECISION * high, 1):
        fraction = excess(low) / (excess(low) - excess(high))
        middle = low + max(round((high - low) * min(max(fraction, 0.25), 0.75)), 1)
        middle = min(middle, high - 1)
        tried[middle] = power_at(middle)
        low, high = (middle, high) if excess(middle) < 0 else (low, middle)
    return {
        "target_power": target,
        "participants": high if excess(high) >= 0 else None,
        "power": tried[high],
        "tried": [{"participants": size, "power": tried[size]} for size in sorted(tried)],
    }
