"""The operating characteristics of one batch of simulated trials, from the analysis code that the service runs."""

from dataclasses import dataclass

import numpy as np

from iabtrial.simulation.regret import REGRETS, regret_rates
from iabtrial.simulation.runner import Enrolment, Scenario, arrivals, enrol
from iabtrial.stats import inference, stopping
from iabtrial.stats.data import Bools, Floats, Ints
from iabtrial.stats.evidence import TOLERANCE
from iabtrial.stats.policies.base import highest

CURVE_POINTS = 100
_STEPS_AT_ONCE = 16


@dataclass(frozen=True)
class Batch:
    values: dict[str, Floats]
    """Each measure for each replicate: (R,), or a column for each arm or contrast. NaN where it has no value."""
    curves: Floats
    """(2, points, 4) the sum over replicates of each regret, and of its square, at each of `curve_times`."""


def curve_times(participants: int) -> list[int]:
    return sorted({-(-participants * point // CURVE_POINTS) for point in range(1, CURVE_POINTS + 1)})


class _Data:
    """The sums that the analysis reads. Participants are added several at a time, which is faster."""

    def __init__(self, m: int, replicates: int) -> None:
        self.cells = np.zeros((replicates, m, m, 3))
        self._moments = np.zeros((replicates, m, inference.moment_count(m), 3))
        self._waiting: list[Enrolment] = []

    def add(self, step: Enrolment) -> None:
        self._waiting.append(step)
        if len(self._waiting) == _STEPS_AT_ONCE:
            self._flush()

    def contrasts(self) -> inference.Contrasts:
        if self._waiting:
            self._flush()
        return inference.contrasts(self._moments)

    def _flush(self) -> None:
        arm, treatment, outcome, seen, target = (
            np.stack([getattr(step, name) for step in self._waiting], axis=1)
            for name in ("arm", "treatment", "outcome", "seen", "target")
        )
        self._waiting.clear()
        cells = inference.cell_sums(target.shape[2], arm, treatment, outcome, seen)
        self.cells += cells
        if (target == target[:, :1]).all():
            self._moments += inference.cell_moments(cells, target[:, 0])
        else:
            self._moments += inference.block_moments(arm, treatment, outcome, target, seen)


def _covers(interval: tuple[Floats, Floats], truth: Floats) -> Bools:
    low, high = (end[:, : len(truth)] for end in interval)
    return (low <= truth) & (truth <= high)


class _Monitor:
    """Interim looks: whether every anytime interval has covered the truth, and the first stopping rule met."""

    def __init__(self, scenario: Scenario, rule: stopping.StoppingRule, replicates: int) -> None:
        self.scenario, self.rule, self.truth = scenario, rule, scenario.population.contrasts
        # The service counts outcomes. Here all replicates look together, when that many are expected.
        self.every = round(rule.look_every / (1 - scenario.dropout))
        self.covered = np.ones((replicates, len(self.truth)), bool)
        self.met, self.winner = np.full((2, replicates), -1)
        self.stopped_at = np.full(replicates, scenario.participants)
        self.estimate = np.full(self.covered.shape, np.nan)

    def look(self, fit: inference.Contrasts, t: int) -> None:
        """Look at the outcomes of the first t participants."""
        assigned = min(t + self.scenario.delay, self.scenario.participants)
        started = (fit.n >= self.rule.min_outcomes) & (assigned >= self.rule.burn_in)
        interval = fit.interval(inference.anytime_quantile(fit.n, self.rule.planned_size))
        self.covered &= _covers(interval, self.truth) | ~(started[:, None] | (t == self.scenario.participants))
        met, winner = stopping.check(self.rule, fit, assigned=assigned, open_arms=self.scenario.open_arms(assigned))
        running = self.met < 0
        self.met[running], self.winner[running] = met[running], winner[running]
        self.stopped_at[running & (met >= 0)] = assigned
        self.estimate[running] = fit.estimate[running, : len(self.truth)]

    def results(self, fit: inference.Contrasts, cells: Floats, best: Bools) -> dict[str, Floats | Bools | Ints]:
        interval = fit.interval(inference.one_look_quantile())
        power = (self.winner == best.argmax()) & (best.sum() == 1)
        return {
            "coverage": _covers(interval, self.truth),
            "anytime_coverage": self.covered,
            "tsls_coverage": _covers(inference.textbook_interval(cells), self.truth),
            "unbounded": np.isinf(interval[0][:, : len(self.truth)]),
            "bias": fit.estimate[:, : len(self.truth)] - self.truth,
            "bias_at_stop": self.estimate - self.truth,
            "power": power,
            "false_stop": (self.winner >= 0) & ~power,
            "futility_stop": self.met == stopping.RULES.index("futility"),
            "equivalence_stop": self.met == stopping.RULES.index("equivalence"),
            "stopped_at": self.stopped_at,
        }


def _selection(scenario: Scenario, fit: inference.Contrasts, cells: Floats) -> Floats:
    """(R, m) shares for the treatments with the best final estimate.

    Where too little was randomised for the analysis, textbook 2SLS chooses. With no estimate at all, every arm ties.
    """
    m = cells.shape[1]
    effects = fit.estimate[:, : m - 1]
    effects = np.where(
        np.isnan(effects).any(1, keepdims=True), inference.textbook_contrasts(cells).estimate[:, : m - 1], effects
    )
    scores = np.zeros((len(cells), m))
    scores[:, 1:] = np.where(np.isnan(effects).any(1, keepdims=True), 0, effects)
    scale = np.sqrt(cells[..., 2].sum((1, 2)) / np.maximum(cells[..., 0].sum((1, 2)), 1))
    sign = 1 if scenario.rules.higher_is_better else -1
    return highest(sign * scores, np.ones(m, bool), TOLERANCE * scale[:, None])


def measure(scenario: Scenario, seed: int, replicates: range) -> Batch:
    """Run the given replicates to the end, and wait for their last outcomes."""
    population, n, size = scenario.population, scenario.participants, len(replicates)
    m, rows = len(population.arms), np.arange(size)
    rates = regret_rates(population, scenario.rules.higher_is_better)
    best = population.best(scenario.rules.higher_is_better)
    data = _Data(m, size)
    monitor = _Monitor(scenario, scenario.stopping, size) if scenario.stopping else None
    assigned, guessed = np.zeros((size, m)), np.zeros(size)
    times, curves = set(curve_times(n)), []
    for step in enrol(scenario, size, arrivals(scenario, seed, replicates)):
        assigned[rows, step.arm] += 1
        guessed += step.probabilities.max(1)
        data.add(step)
        if step.t in times:
            regrets = assigned @ rates
            curves.append([regrets.sum(0), (regrets**2).sum(0)])
        if monitor and (step.t % monitor.every == 0 or step.t == n):
            monitor.look(data.contrasts(), step.t)
    fit = data.contrasts()
    values = {
        **dict(zip(REGRETS, (assigned @ rates).T, strict=True)),
        "correct_selection": _selection(scenario, fit, data.cells) @ best,
        "worse_arm_larger": (assigned * ~best).max(1) > (assigned * best).max(1),
        "guessable": guessed / n,
        "arm_shares": assigned / n,
        **(monitor.results(fit, data.cells, best) if monitor else {}),
    }
    return Batch({name: np.asarray(value, float) for name, value in values.items()}, np.array(curves).swapaxes(0, 1))
