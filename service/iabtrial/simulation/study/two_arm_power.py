"""The power of a two-arm group-sequential trial with a fixed ratio, by normal theory. No random number is used.

Let w be the standardised arm, and r the advantage less the margin for those who take the treatment, after any
adjustment. The trial's test is z = √n·mean(wr) / √mean(w²r²). It crosses a boundary b when mean(wr) − b·√(mean(w²r²)/n)
is above zero, and the delta method gives the mean and variance of that. The moments are integrals over the population,
which are taken on a lattice, so they hold for every kind of outcome, with non-compliance, loss, drift and covariates.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import count, islice
from typing import NamedTuple

import numpy as np

from iabtrial.simulation.engine.scenario import Scenario
from iabtrial.simulation.populations.baseline import draw_baseline
from iabtrial.stats.adjustment import Adjustment
from iabtrial.stats.baseline import Column
from iabtrial.stats.data import Bools, Floats, Ints, TrialData
from iabtrial.stats.inference.estimator import POOLED_BELOW
from iabtrial.stats.plan.crossing import crossing_chances
from iabtrial.stats.plan.look import unseen_squares

FEWEST_EVENTS = 25
FEWEST_OUTCOMES_PER_TERM = 10
"""With fewer, an adjustment costs the interim analyses more than the theory allows."""
MOST_BALANCED_AWAY = 0.3
"""The share of the variance that drift, and strata that are not adjusted for, may explain."""

_POINTS = 2**16
_NOMINAL_SIZE = 10**6
"""Boundaries are worked out once, for a trial so large that no count of outcomes needs rounding."""
_IMBALANCE = 5.0
"""The mean square of the difference between the arms' counts, in a level that the allocation balances on."""
_LEAST_VARIANCE = 1e-9
"""As a share of a mean square. An outcome with no noise would otherwise divide by zero."""


def can_compute(scenario: Scenario) -> bool:
    """Whether one test at a known ratio decides. If anyone is left out, a second must agree with it."""
    has_fixed_ratio = not scenario.rules.policy.needs_running_sums
    return scenario.plan is not None and scenario.plan.arms == 2 and has_fixed_ratio and not scenario.left_out.any()


class _Moments(NamedTuple):
    """Of one participant whose outcome is known. Variances are within arms, whose sizes are as good as fixed."""

    signal: float
    """The mean of wr."""
    variance: float
    """Of wr, under perfect balance."""
    balanced_away: float
    """What that would be higher by with no balance."""
    mean_square: float
    """The mean of w²r²."""
    square_variance: float
    covariance: float
    """Of wr and w²r²."""


class TwoArmPower:
    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._plan = plan = replace(scenario.required_plan, size=_NOMINAL_SIZE, harm=None)
        lattice = _Lattice(scenario)
        # With outcomes missing, the last interim analyses never come due.
        last = scenario.kind.timing.size(plan.size, round(plan.size * lattice.share_known))
        interim = [each for each in plan.schedule()[:-1] if each.outcomes < last]
        counts = [each.outcomes for each in interim]
        self._moments = lattice.moments_until([count / last for count in (*counts, last)])
        self._shares = np.array([*counts, last]) / last * lattice.share_known
        """The outcomes at each analysis, as a share of the maximum sample size."""
        self._efficacy = [*(each.boundary for each in interim), plan.boundary(counts, last, final=True)]
        futility = [*(each.futility_boundary for each in interim), None]
        self._futility = [-math.inf if boundary is None else boundary for boundary in futility]

    def power(self, participants: float) -> float:
        """The chance of showing efficacy with this maximum sample size, if advice of futility is followed."""
        outcomes = [self._effective(share * participants) for share in self._shares]
        upper = list(map(self._distance_to, self._efficacy, outcomes, self._moments))
        lower = list(map(self._distance_to, self._futility, outcomes, self._moments))
        return float(crossing_chances(self._shares.tolist(), upper, lower).above.sum())

    def large_sample_power(self, participants: float) -> float:
        """The same if the variance were known, which is how textbooks and other programs give it."""
        outcomes = self._shares * participants
        drift = self._moments[-1].signal / math.sqrt(self._moments[-1].variance)
        return float(crossing_chances(outcomes.tolist(), self._efficacy, self._futility, drift).above.sum())

    def holds_at(self, participants: int) -> bool:
        """Whether the theory is good to a point of power at this size. Simulation shows where it is not."""
        moments, outcomes = self._moments[-1], self._shares[-1] * participants
        # For a rare event this is about one over its chance, and for a normal outcome it is zero.
        excess_kurtosis = moments.square_variance / moments.mean_square**2 - 2
        has_enough_events = outcomes >= FEWEST_EVENTS * excess_kurtosis
        is_steady = moments.balanced_away <= MOST_BALANCED_AWAY * moments.mean_square
        terms = sum(_terms(self._scenario)) if self._scenario.adjusted else 0
        has_room_to_adjust = outcomes >= FEWEST_OUTCOMES_PER_TERM * terms
        return bool(has_enough_events and is_steady and has_room_to_adjust)

    def _effective(self, outcomes: float) -> float:
        """Each term of an adjustment costs about one outcome, or less where the allocation balances on it."""
        if self._scenario.adjusted:
            factors, terms = len(self._scenario.factors), _terms(self._scenario)
            balanced = sum(each * min(_IMBALANCE * (each + 1) / outcomes, 1) for each in terms[:factors])
            outcomes -= balanced + sum(terms[factors:])
        return max(outcomes, 2)

    def _distance_to(self, boundary: float, n: float, moments: _Moments) -> float:
        """How many standard deviations the data of n outcomes must rise, from their mean, to reach the boundary."""
        if math.isinf(boundary):
            return boundary
        # Fitting the mean, and taking the root, each lower the expected root mean square a little.
        shortfall = moments.variance + moments.square_variance / (4 * moments.mean_square)
        mean_square = max(moments.mean_square + (unseen_squares(self._plan) - shortfall) / n, moments.mean_square / 2)
        needed = boundary * math.sqrt(mean_square / n)
        slope = needed / (2 * mean_square)
        variance = moments.variance + min(_IMBALANCE / n, 1) * moments.balanced_away
        variance += slope**2 * moments.square_variance - 2 * slope * moments.covariance
        return (needed - moments.signal) / math.sqrt(max(variance, _LEAST_VARIANCE * mean_square) / n)


class _Lattice:
    """Its arrays are (2, points): each point of the lattice, as if assigned the control and then the treatment."""

    def __init__(self, scenario: Scenario) -> None:
        tested, known, baseline, self._elapsed = _on_lattice(scenario)
        self._scenario = scenario
        self._weights = _ratio(scenario)[:, None] * known
        self.share_known = float(self._weights.sum()) / _POINTS * (1 - scenario.dropout)
        """Of those enrolled, the share whose outcome is analysed."""
        self._r = _residuals(tested, known, baseline if scenario.adjusted else [])
        # The lattice gives the difference between the arms only closely, and the population gives it exactly.
        control, treatment = np.average(self._r, axis=1, weights=known)
        self._r[1] += _difference(scenario) - (treatment - control)
        balanced_on = [Column("", self._elapsed), *baseline[: len(scenario.factors)]]
        self._evened_out = self._r - _residuals(self._r, known, balanced_on)
        """What time and the strata explain. Balance takes that out of the estimate's true variance."""

    def moments_until(self, times: list[float]) -> list[_Moments]:
        """Those of the participants enrolled by each of these shares of the trial."""
        file = self._scenario.population.file
        if file.drift or any(each.final_share is not None for each in file.types):
            return [self._moments(self._weights * (self._elapsed <= time)) for time in times]
        return [self._moments(self._weights)] * len(times)

    def _moments(self, weights: Floats) -> _Moments:
        weights = weights / weights.sum()
        shares = weights.sum(axis=1, keepdims=True)

        def mean(values: Floats) -> float:
            return float((weights * values).sum())

        def covariance(first: Floats, second: Floats) -> float:
            arm_means = (weights * first).sum(axis=1, keepdims=True) / shares
            return mean((first - arm_means) * second)

        w = (np.array([[0.0], [1.0]]) - shares[1]) / math.sqrt(shares.prod())
        r = self._r - mean(self._r)
        # Those who drop out upset the balance.
        score = w * (r - (1 - math.sqrt(self._scenario.dropout)) * self._evened_out)
        is_pooled = covariance(w * r, w * r) < POOLED_BELOW * covariance(r, r)
        w_squared = np.ones_like(w) if is_pooled else w * w
        # The second term allows for the mean, which is estimated too.
        square = w_squared * r * r - 2 * mean(w_squared * r) * r
        mean_square = mean(w_squared * r * r)
        return _Moments(
            signal=mean(w * r),
            variance=max(covariance(score, score), _LEAST_VARIANCE * mean_square),
            balanced_away=(1 - self._scenario.dropout) * covariance(w * self._evened_out, w * self._evened_out),
            mean_square=mean_square,
            square_variance=covariance(square, square),
            covariance=covariance(score, square),
        )


def _ratio(scenario: Scenario) -> Floats:
    """(2,) the target once any burn-in is over."""
    rules = scenario.rules
    target = rules.target(lambda: None, np.zeros((1, 2), np.int64), rules.burn_in + 1, np.ones(2, bool))
    return np.asarray(target[0])


def _terms(scenario: Scenario) -> list[int]:
    """How many each baseline variable adds to an adjustment."""
    return [(len(each.levels) - 1 if each.levels else 1) + bool(each.missing) for each in scenario.baseline]


def _tested(scenario: Scenario, outcome: Floats, treatment: Ints) -> Floats:
    """(..., 2) the advantage less the margin, by arm. Under ITT everyone counts as taking what they were assigned."""
    plan = scenario.required_plan
    treated = np.arange(2) if plan.estimand == "itt" else treatment
    tested: Floats = plan.sign * outcome - plan.margin * treated
    return tested


def _difference(scenario: Scenario) -> float:
    """The difference between the arms in the mean of `_tested`, among those whose outcome is not lost."""
    population = scenario.population
    means = np.take_along_axis(population.type_means, population.takes, axis=1)
    shares = population.shares[:, None] * ~population.lost
    control, treatment = np.average(_tested(scenario, means, population.takes), axis=0, weights=shares)
    return float(treatment - control)


def _on_lattice(scenario: Scenario) -> tuple[Floats, Bools, list[Column], Floats]:
    """Each point's `_tested` value and whether it is known, its baseline, and how far into the trial it enrols."""
    population, variables = scenario.population, scenario.baseline
    dimensions = _lattice()
    for_noise = np.array(list(islice(dimensions, population.uniform_count)))
    for_type, elapsed = next(dimensions), next(dimensions)
    for_baseline = np.array(list(islice(dimensions, 2 * len(variables)))).T.reshape(_POINTS, 2, len(variables))

    types = population.draw_types(for_type, elapsed)
    noise = population.draw_noise(types, for_noise, np.ceil(elapsed * _POINTS).astype(np.int64), _POINTS)
    arm = np.repeat([0, 1], _POINTS)
    types, noise = np.tile(types, 2), np.concatenate([noise, noise])
    course = population.respond(types, noise, arm)
    known = ~population.lost[types, arm]
    recorded = np.where(known, scenario.kind.from_population(course.outcome), np.nan)
    values = scenario.kind.analysis_values(
        TrialData(population.arms, arm, course.treatment, recorded, event=course.event)
    )
    tested = _tested(scenario, np.nan_to_num(values).reshape(2, -1).T, course.treatment.reshape(2, -1).T).T

    drawn = draw_baseline(variables, for_noise[0], for_baseline)
    # A variable that explains nothing stands as a constant, which costs the regression no time.
    baseline = [
        Column("", drawn[:, place] if each.explains else np.zeros(_POINTS), tuple(each.levels or ()) or None)
        for place, each in enumerate(variables)
    ]
    return tested, known.reshape(2, -1), baseline, elapsed


def _lattice() -> Iterator[Floats]:
    """Coordinates that fill the unit cube evenly: equal steps, and then multiples of the root of each prime."""
    places = np.arange(_POINTS) + 0.5
    yield places / _POINTS
    for number in count(2):
        if all(number % divisor for divisor in range(2, math.isqrt(number) + 1)):
            yield places * math.sqrt(number) % 1


def _residuals(values: Floats, known: Bools, columns: list[Column]) -> Floats:
    """From one regression over both arms."""
    both_arms = [replace(column, values=np.tile(column.values, 2)) for column in columns]
    adjustment = Adjustment(both_arms, known.reshape(1, -1))
    return adjustment.residuals([values.reshape(1, -1)]).reshape(values.shape)
