"""The number of participants at which a design reaches a given power."""

from collections.abc import Callable
from typing import Any

SMALLEST = 100
"""No stopping rule is checked before this many outcomes."""
GROWTH = 16
PRECISION = 0.02


def search(power_at: Callable[[int], dict[str, Any]], target: float, start: int) -> dict[str, Any]:
    """Double the size until it is enough, then narrow it down. `power_at` gives the {mean, se} of power at a size.

    The search ends within PRECISION of a size that is too small, or once the power above the target is less than its
    standard error. `participants` is None when GROWTH times the starting size is not enough.
    """
    low, high = SMALLEST - 1, max(start, SMALLEST)
    limit, tried = GROWTH * high, {high: power_at(high)}

    def excess(size: int) -> float:
        return float(tried[size]["mean"] if size in tried else 0) - target

    while excess(high) < 0 and high < limit:
        low, high = high, 2 * high
        tried[high] = power_at(high)
    while excess(high) > (tried[high]["se"] or 0) and high - low > PRECISION * high:
        fraction = excess(low) / (excess(low) - excess(high))
        middle = low + round((high - low) * min(max(fraction, 0.25), 0.75))
        tried[middle] = power_at(middle)
        low, high = (middle, high) if excess(middle) < 0 else (low, middle)
    return {
        "target_power": target,
        "participants": high if excess(high) >= 0 else None,
        "power": tried[high],
        "tried": [{"participants": size, "power": tried[size]} for size in sorted(tried)],
    }
