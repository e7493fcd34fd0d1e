"""The sample size at which a design reaches a given power: a first guess by formula, then a search by simulation."""

import math
from collections.abc import Callable

import numpy as np

from iabtrial.errors import InvalidInput
from iabtrial.simulation.engine.scenario import truth
from iabtrial.simulation.populations.base import Population
from iabtrial.simulation.study.document import SampleSize, SimulatedMean, SizeTried
from iabtrial.stats.data import Floats
from iabtrial.stats.plan.schedule import Plan
from iabtrial.stats.plan.spending import upper_quantile

LARGEST = 200_000
FEWEST_IN_EACH_ARM = 5
SMALLEST = 100
"""No stopping rule is checked before this many outcomes."""
GROWTH = 16
PRECISION = 0.02
_USUAL_BOUNDARY = 2.1
_BRACKET = 0.03

PowerAt = Callable[[int], SimulatedMean]


def first_guess(population: Population, plan: Plan, power: float, dropout: float) -> int:
    """The size at which one analysis, with equal allocation, would show the best treatment with this power.

    Its contrast is Σ_z w_z·ȳ_z, so with n/m outcomes in each arm its variance is about σ²·m·Σ w² / n.
    """
    true = truth(population, plan)
    if not true.works.any():
        direction = "higher" if plan.higher_is_better else "lower"
        raise InvalidInput(
            f"No treatment beats the control by more than the margin of {plan.margin:g} when {direction} is better, so "
            "no size has any power. Check that the control comes first, and the outcome's direction "
            "(--lower-is-better). To show that a treatment is not much worse, give a negative --margin."
        )
    best = int(true.lead.argmax()) + 1
    weights = _arm_weights(population, plan, best)
    variance = plan.arms * float(weights**2 @ population.rough_variances())
    distance = max(upper_quantile(plan.alpha_each) - upper_quantile(power), 0)
    size = variance * (distance / float(true.lead.max())) ** 2 / (1 - dropout)
    if size > LARGEST:
        raise InvalidInput(
            f"This trial would need roughly {size:,.0f} participants, and the search goes up to {LARGEST:,}. Check the "
            "effects, the sd and the shares who take each treatment, or study one size with --participants."
        )
    return max(math.ceil(size), FEWEST_IN_EACH_ARM * plan.arms)


def _arm_weights(population: Population, plan: Plan, treatment: int) -> Floats:
    identity = np.eye(plan.arms)
    contrast = identity[treatment] - identity[0]
    if plan.estimand == "itt":
        return np.asarray(contrast)
    weights = contrast @ np.linalg.pinv(population.compliance)
    if not np.allclose(weights @ population.compliance, contrast, atol=1e-6):
        raise InvalidInput(
            f"Assignment does not change who takes {population.arms[treatment]} rather than the control, so no size "
            "can show its effect. Check the shares who take each treatment."
        )
    return np.asarray(weights)


def search(power_at: PowerAt, target: float, start: int) -> SampleSize:
    """Double the size until it is enough, then narrow it down.

    The search ends within PRECISION of a size that is too small, or once the power above the target is less than its
    standard error. `participants` is None when GROWTH times the starting size is not enough.
    """
    start = max(start, SMALLEST)
    return _narrow(power_at, target, {start: power_at(start)}, SMALLEST, GROWTH * start)


def search_near(power_at: PowerAt, target: float, guess: int, smallest: int) -> SampleSize:
    """The same from a fair guess, which is first corrected as if the power were that of one normal test."""
    tried = {guess: power_at(guess)}
    reached = min(max(tried[guess].mean, 0.1), 0.99)
    scale = (max(_USUAL_BOUNDARY - upper_quantile(target), 0) / (_USUAL_BOUNDARY - upper_quantile(reached))) ** 2
    corrected = guess * min(scale, 4)
    for size in (math.ceil(corrected * (1 + _BRACKET)), math.floor(corrected * (1 - _BRACKET))):
        if size >= smallest and size not in tried:
            tried[size] = power_at(size)
    return _narrow(power_at, target, tried, smallest, GROWTH * guess)


def _narrow(power_at: PowerAt, target: float, tried: dict[int, SimulatedMean], smallest: int, limit: int) -> SampleSize:
    def excess(size: int) -> float:
        return (tried[size].mean if size in tried else 0) - target

    high = min((size for size in tried if excess(size) >= 0), default=max(tried))
    low = max((size for size in tried if size < high), default=smallest - 1)
    while excess(high) < 0 and high < limit:
        low, high = high, 2 * high
        tried[high] = power_at(high)
    while excess(high) > (tried[high].se or 0) and high - low > max(PRECISION * high, 1):
        fraction = excess(low) / (excess(low) - excess(high))
        middle = low + max(round((high - low) * min(max(fraction, 0.25), 0.75)), 1)
        middle = min(middle, high - 1)
        tried[middle] = power_at(middle)
        low, high = (middle, high) if excess(middle) < 0 else (low, middle)
    return SampleSize(
        target_power=target,
        participants=high if excess(high) >= 0 else None,
        power=tried[high],
        tried=[SizeTried(participants=size, power=tried[size]) for size in sorted(tried)],
    )
