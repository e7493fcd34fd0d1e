"""The operating characteristics of one batch of simulated trials, from the analysis code that the service runs."""

import math
from dataclasses import dataclass

import numpy as np

from iabtrial.simulation.imbalance import Imbalance
from iabtrial.simulation.monitor import Monitor, covers
from iabtrial.simulation.regret import REGRETS, regret_rates
from iabtrial.simulation.runner import Scenario, Sums, arrivals, enrol
from iabtrial.stats import inference, stopping
from iabtrial.stats.data import Bools, Floats, Ints
from iabtrial.stats.evidence import TOLERANCE, Evidence, two_stage
from iabtrial.stats.policies.base import highest
from iabtrial.stats.safeguards import Basis, backwards

CURVE_POINTS = 100


@dataclass(frozen=True)
class Batch:
    values: dict[str, Floats]
    """Each measure for each replicate: (R,), or a column for each arm or contrast. NaN where it has no value."""
    curves: Floats
    """(2, points, 4) the sum over replicates of each regret, and of its square, at each of `curve_times`."""


def curve_times(participants: int) -> list[int]:
    return sorted({math.ceil(participants * point / CURVE_POINTS) for point in range(1, CURVE_POINTS + 1)})


def measure(scenario: Scenario, seed: int, replicates: range) -> Batch:
    """Run the given replicates to the end, and wait for their last outcomes."""
    population, n, size = scenario.population, scenario.participants, len(replicates)
    higher_is_better = scenario.rules.higher_is_better
    rates = regret_rates(population, higher_is_better)
    best = population.best(higher_is_better)
    sums = Sums(len(best), size, with_time=False)
    monitor = Monitor(scenario, scenario.stopping, size) if scenario.stopping else None
    right_guesses = np.zeros(size)
    imbalance = Imbalance(scenario.factors, size, len(best))
    times = set(curve_times(n))
    curves = []
    for step in enrol(scenario, size, arrivals(scenario, seed, replicates)):
        right_guesses += step.probabilities.max(axis=1)
        sums.add(step)
        if step.baseline is not None:
            imbalance.add(step.baseline[:, None], step.arm[:, None], step.target[:, None])
        if monitor:
            monitor.add(step)
        if step.t in times:
            regrets = step.assigned @ rates
            curves.append([regrets.sum(axis=0), (regrets**2).sum(axis=0)])

    evidence = Evidence(sums.array, higher_is_better)
    final = two_stage(evidence, np.ones_like(best))
    largest_best_arm = (step.assigned * best).max(axis=1)
    largest_worse_arm = (step.assigned * ~best).max(axis=1)
    values = {
        **dict(zip(REGRETS, regrets.T, strict=True)),
        "correct_selection": _selects(final.means, final.estimable, best, final.scale),
        "worse_arm_larger": largest_worse_arm > largest_best_arm,
        "guessable": right_guesses / n,
        "arm_shares": step.assigned / n,
    }
    if scenario.factors:
        values["imbalance"] = imbalance.root_mean_square
    if monitor:
        values |= _estimation(monitor, evidence, best) | _stopping(monitor, best)
    return Batch({name: np.asarray(value, float) for name, value in values.items()}, np.array(curves).swapaxes(0, 1))


def _selects(scores: Floats, estimable: Bools, best: Bools, scale: Floats) -> Floats:
    """(R,) the chance that the highest score belongs to a best treatment. With no estimate, every treatment ties."""
    chosen = highest(np.where(estimable, scores, 0), np.ones_like(best), TOLERANCE * scale)
    return chosen @ best


def _estimation(monitor: Monitor, evidence: Evidence, best: Bools) -> dict[str, Floats | Bools | Ints]:
    """How the analysis of all the outcomes compares with the truth."""
    truth = monitor.truth
    bases = monitor.bases()
    fit = bases[0].fit
    estimate = fit.estimate[:, : len(truth)]
    interval = fit.interval(inference.one_look_quantile())
    textbook_interval = inference.textbook_interval(evidence.cells)
    advantage_over_control = evidence.sign * np.pad(estimate, ((0, 0), (1, 0)))
    estimable = np.isfinite(estimate.sum(axis=1, keepdims=True))
    return {
        "analysis_selection": _selects(advantage_over_control, estimable, best, evidence.by_treatment().scale),
        "final_test_power": np.all([_passes_one_test(basis, monitor.rule, best) for basis in bases], axis=0),
        "coverage": covers(interval, truth),
        "anytime_coverage": monitor.covered,
        "tsls_coverage": covers(textbook_interval, truth),
        "unbounded": np.isinf(interval[0][:, : len(truth)]),
        "excludes_zero": ~covers(interval, np.zeros_like(truth)),
        "bias": estimate - truth,
        "bias_at_stop": monitor.estimate - truth,
    }


def _passes_one_test(basis: Basis, rule: stopping.StoppingRule, best: Bools) -> Bools:
    """(R,) whether the uniquely best treatment beats every other, at the superiority rule's level but at one look."""
    first, second = inference.pairs(len(best))
    low, high = basis.fit.interval(inference.one_look_quantile(rule.alpha / (len(best) - 1)))
    second_wins, first_wins = (low > 0, high < 0) if rule.higher_is_better else (high < 0, low > 0)
    wins = (second_wins & best[second]).sum(axis=1) + (first_wins & best[first]).sum(axis=1)
    passes: Bools = (wins == len(best) - 1) & (best.sum() == 1) & ~backwards(basis.counts).any(axis=1)
    return passes


def _stopping(monitor: Monitor, best: Bools) -> dict[str, Floats | Bools | Ints]:
    """What the first rule to be met concluded."""
    one_is_best = best.sum() == 1
    right_winner = one_is_best & (monitor.winner == best.argmax())
    return {
        "power": right_winner,
        "false_stop": (monitor.winner >= 0) & ~right_winner,
        "futility_stop": monitor.met == stopping.RULES.index("futility"),
        "equivalence_stop": monitor.met == stopping.RULES.index("equivalence"),
        "stopped_at": monitor.stopped_at,
    }
