"""The sample size at which a design reaches a given power: computed for two arms, and otherwise found by simulation."""

import math
from collections.abc import Callable
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from iabtrial.errors import InvalidInput
from iabtrial.simulation.engine.scenario import Scenario, truth
from iabtrial.simulation.populations.base import Population
from iabtrial.simulation.study.document import SampleSize, SimulatedMean, SizeTried
from iabtrial.simulation.study.two_arm_power import TwoArmPower, can_compute
from iabtrial.stats.data import Floats
from iabtrial.stats.plan.schedule import Plan
from iabtrial.stats.plan.spending import upper_quantile

LARGEST = 200_000
FEWEST_IN_EACH_ARM = 5
SMALLEST = 100
"""No stopping rule is checked before this many outcomes."""
GROWTH = 16
PRECISION = 0.006
"""A search goes on until the size has this relative standard error, so that two seeds agree within 3%."""
MOST_RUNS = 20
"""Or until it has made this many runs near the answer."""
_USUAL_BOUNDARY = 2.1
_STEP = 0.06
"""Runs are this far to either side of the answer so far, so that they also give the slope of the power."""
_NEAR = 0.3
"""Runs that are further from the answer than this are left out of the fit, since the power is not a straight line."""
_SLOPE_SD = 0.5

PowerAt = Callable[[int], Floats]
"""Simulates fresh trials of this size, and gives 1 for each that succeeds and 0 for each that does not."""


def compute(scenario: Scenario, target: float, guess: int) -> SampleSize | None:
    """The size by normal theory, or None for a design whose power must be simulated."""
    if not can_compute(scenario):
        return None
    theory = TwoArmPower(scenario)
    exact = _solve(theory.power, target, guess)
    if exact is None or not theory.holds_at(math.ceil(exact)):
        return None
    size = math.ceil(exact)
    power = SimulatedMean(mean=theory.power(size), se=0.0)
    return SampleSize(
        target_power=target,
        participants=size,
        power=power,
        tried=[SizeTried(participants=size, power=power)],
        method="computed",
        large_sample=_solve(theory.large_sample_power, target, guess),
    )


def _solve(power_at: Callable[[float], float], target: float, guess: int) -> float | None:
    from scipy.optimize import brentq

    smallest, largest = 2 * FEWEST_IN_EACH_ARM, GROWTH * guess
    if not power_at(largest) >= target:
        return None
    if power_at(smallest) >= target:
        return smallest
    return float(brentq(lambda size: power_at(size) - target, smallest, largest, xtol=1e-3))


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


class _Run(NamedTuple):
    size: int
    successes: Floats

    @property
    def power(self) -> float:
        """Kept off 0 and 1, which have no normal quantile."""
        return float((self.successes.sum() + 0.5) / (len(self.successes) + 1))


class _Fit(NamedTuple):
    size: float
    """Where the power is on target."""
    relative_se: float
    slope: float
    """Of the power's normal quantile, on the logarithm of the size."""


def search(power_at: PowerAt, target: float, start: int, smallest: int) -> SampleSize:
    """Find the size by simulation, from `smallest` to GROWTH times `start`. `participants` is None if none is enough.

    Every run has fresh trials, and those near the answer are pooled in a probit regression of power on the log of the
    size. So the answer does not rest on the luck of one run, and has a standard error.
    """
    start = max(start, smallest)
    largest = GROWTH * start
    runs: list[_Run] = []

    def run(size: float) -> _Run:
        whole = min(max(round(size), smallest), largest)
        runs.append(_Run(whole, power_at(whole)))
        return runs[-1]

    size = _approach(run, target, start, smallest, largest)
    if size is None:
        return _found(runs, target, None)
    if runs[-1].size == smallest and runs[-1].successes.mean() >= target:
        return _found(runs, target, smallest)

    for _ in range(MOST_RUNS // 2):
        run(size * (1 - _STEP))
        run(size * (1 + _STEP))
        fit = _fit(runs, target, size)
        size = min(max(fit.size, smallest), largest)
        if fit.relative_se <= PRECISION:
            break
    if fit.size > largest:
        return _found(runs, target, None)
    power_se = fit.relative_se * fit.slope * _density(target)
    power = NormalDist().cdf(fit.slope * math.log(math.ceil(size) / fit.size) - upper_quantile(target))
    found = _found(runs, target, math.ceil(size))
    return found.model_copy(update={"power": SimulatedMean(mean=power, se=power_se), "se": size * fit.relative_se})


def _approach(run: Callable[[float], _Run], target: float, start: int, smallest: int, largest: int) -> float | None:
    """A size within about a tenth of the answer, or None if the largest is not enough."""
    too_small, enough, size = 0.0, math.inf, float(start)
    while True:
        latest = run(size)
        if latest.successes.mean() >= target:
            enough = latest.size
        else:
            too_small = latest.size
        if too_small >= largest:
            return None
        if enough <= smallest:
            return smallest
        size = latest.size * _growth(latest.power, target)
        is_close = abs(size / latest.size - 1) < 2 * _STEP and smallest < size < largest
        if is_close or enough <= max(too_small * (1 + 2 * _STEP), too_small + 1):
            return min(max(size, too_small), enough)
        if too_small and enough < math.inf:
            size = math.sqrt(too_small * enough)
        elif too_small:
            size = max(size, too_small + 1)
        else:
            size = min(size, enough - 1)


def _growth(power: float, target: float) -> float:
    """The factor by which the size must grow, if the power were that of one normal test."""
    drift_now, drift_needed = (max(_USUAL_BOUNDARY - upper_quantile(each), 0.1) for each in (power, target))
    return min(max((drift_needed / drift_now) ** 2, 1 / 4), 4)


def _fit(runs: list[_Run], target: float, size: float) -> _Fit:
    """Weighted least squares about `size`. A weak prior holds the slope near that of one normal test."""
    near = [each for each in runs if abs(math.log(each.size / size)) <= _NEAR]
    design = [[1.0, math.log(each.size / size)] for each in near]
    excess = [upper_quantile(target) - upper_quantile(each.power) for each in near]
    weights = [len(each.successes) * _density(target) ** 2 / (target * (1 - target)) for each in near]
    usual_slope = max(_USUAL_BOUNDARY - upper_quantile(target), 0.1) / 2
    x, y, w = np.array([*design, [0.0, 1.0]]), np.array([*excess, usual_slope]), np.array([*weights, _SLOPE_SD**-2])

    covariance = np.linalg.inv(x.T * w @ x)
    level, slope = covariance @ (x.T * w @ y)
    slope = max(slope, usual_slope / 10)
    step = float(np.clip(-level / slope, -_NEAR / 2, _NEAR / 2))
    at_the_answer = np.array([1.0, -level / slope])
    return _Fit(size * math.exp(step), math.sqrt(at_the_answer @ covariance @ at_the_answer) / slope, slope)


def _density(power: float) -> float:
    return NormalDist().pdf(upper_quantile(power))


def _found(runs: list[_Run], target: float, size: int | None) -> SampleSize:
    tried = []
    for each in sorted({run.size for run in runs}):
        successes = np.concatenate([run.successes for run in runs if run.size == each])
        tried.append(SizeTried(participants=each, power=SimulatedMean.of(successes)))
    power = SimulatedMean.of(runs[-1].successes)
    return SampleSize(target_power=target, participants=size, power=power, tried=tried, method="simulated")
