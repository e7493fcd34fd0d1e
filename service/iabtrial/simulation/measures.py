"""The operating characteristics of one batch of simulated trials, from the analysis code that the service runs."""

from dataclasses import dataclass

import numpy as np

from iabtrial.simulation.regret import REGRETS, regret_rates
from iabtrial.simulation.runner import Enrolment, Scenario, Sums, arrivals, enrol
from iabtrial.stats import inference, stopping
from iabtrial.stats.data import Bools, Floats, Ints
from iabtrial.stats.evidence import TOLERANCE, Evidence
from iabtrial.stats.policies.base import highest
from iabtrial.stats.two_stage import two_stage

CURVE_POINTS = 100
_STEPS_AT_ONCE = 20


@dataclass(frozen=True)
class Batch:
    values: dict[str, Floats]
    """Each measure for each replicate: (R,), or a column for each arm or contrast. NaN where it has no value."""
    curves: Floats
    """(2, points, 4) the sum over replicates of each regret, and of its square, at each of `curve_times`."""


def curve_times(participants: int) -> list[int]:
    return sorted({-(-participants * point // CURVE_POINTS) for point in range(1, CURVE_POINTS + 1)})


def _covers(interval: tuple[Floats, Floats], truth: Floats) -> Bools:
    low, high = (end[:, : len(truth)] for end in interval)
    return (low <= truth) & (truth <= high)


def _selects(scores: Floats, estimable: Bools, best: Bools, scale: Floats) -> Floats:
    """(R,) the chance that the highest score belongs to a best treatment. With no estimate, every treatment ties."""
    return highest(np.where(estimable, scores, 0), np.ones_like(best), TOLERANCE * scale) @ best


class _Monitor:
    """The analysis at each look: whether every anytime interval has covered the truth, and the first rule met."""

    def __init__(self, scenario: Scenario, rule: stopping.StoppingRule, replicates: int) -> None:
        self.scenario, self.rule, self.truth = scenario, rule, scenario.population.contrasts
        m = len(scenario.population.arms)
        # The service counts outcomes. Here all replicates look together, when that many are expected.
        self.every = round(rule.look_every / (1 - scenario.dropout))
        self.waiting: list[Enrolment] = []
        self.moments = np.zeros((replicates, m, inference.moment_count(m), 3))
        self.covered = np.ones((replicates, m - 1), bool)
        self.met, self.winner = np.full((2, replicates), -1)
        self.stopped_at = np.full(replicates, scenario.participants)
        self.estimate = np.full((replicates, m - 1), np.nan)

    def add(self, step: Enrolment) -> None:
        looks = step.t % self.every == 0 or step.t == self.scenario.participants
        self.waiting.append(step)
        if looks or len(self.waiting) == _STEPS_AT_ONCE:
            arm, treatment, outcome, seen, target = (
                np.array([getattr(step, name) for step in self.waiting]).swapaxes(0, 1)
                for name in ("arm", "treatment", "outcome", "seen", "target")
            )
            shared = (target == target[:, :1]).all()
            self.moments += inference.block_moments(arm, treatment, outcome, target[:, 0] if shared else target, seen)
            self.waiting.clear()
        if looks:
            self._look(step.t)

    def _look(self, t: int) -> None:
        """Look at the outcomes of the first t participants."""
        fit = inference.contrasts(self.moments)
        assigned = min(t + self.scenario.delay, self.scenario.participants)
        started = (fit.n >= self.rule.min_outcomes) & (assigned >= self.rule.burn_in)
        interval = fit.interval(inference.anytime_quantile(fit.n, self.rule.planned_size))
        self.covered &= _covers(interval, self.truth) | ~(started[:, None] | (t == self.scenario.participants))
        met, winner = stopping.check(self.rule, fit, assigned=assigned, open_arms=self.scenario.open_arms(assigned))
        running = self.met < 0
        self.met[running], self.winner[running] = met[running], winner[running]
        self.stopped_at[running & (met >= 0)] = assigned
        self.estimate[running] = fit.estimate[running, : len(self.truth)]

    def results(self, evidence: Evidence, best: Bools) -> dict[str, Floats | Bools | Ints]:
        fit = inference.contrasts(self.moments)
        estimate = fit.estimate[:, : len(self.truth)]
        interval = fit.interval(inference.one_look_quantile())
        scores = evidence.sign * np.pad(estimate, ((0, 0), (1, 0)))
        estimable = np.isfinite(estimate.sum(1, keepdims=True))
        power = (self.winner == best.argmax()) & (best.sum() == 1)
        return {
            "analysis_selection": _selects(scores, estimable, best, evidence.by_treatment().scale),
            "coverage": _covers(interval, self.truth),
            "anytime_coverage": self.covered,
            "tsls_coverage": _covers(inference.textbook_interval(evidence.sums[:, :, :-1, 0]), self.truth),
            "unbounded": np.isinf(interval[0][:, : len(self.truth)]),
            "excludes_zero": ~_covers(interval, np.zeros_like(self.truth)),
            "bias": estimate - self.truth,
            "bias_at_stop": self.estimate - self.truth,
            "power": power,
            "false_stop": (self.winner >= 0) & ~power,
            "futility_stop": self.met == stopping.RULES.index("futility"),
            "equivalence_stop": self.met == stopping.RULES.index("equivalence"),
            "stopped_at": self.stopped_at,
        }


def measure(scenario: Scenario, seed: int, replicates: range) -> Batch:
    """Run the given replicates to the end, and wait for their last outcomes."""
    population, n, size = scenario.population, scenario.participants, len(replicates)
    higher_is_better = scenario.rules.higher_is_better
    rates, best = regret_rates(population, higher_is_better), population.best(higher_is_better)
    sums = Sums(len(best), size, with_time=False)
    monitor = _Monitor(scenario, scenario.stopping, size) if scenario.stopping else None
    guessed = np.zeros(size)
    times, curves = set(curve_times(n)), []
    for step in enrol(scenario, size, arrivals(scenario, seed, replicates)):
        guessed += step.probabilities.max(1)
        sums.add(step)
        if monitor:
            monitor.add(step)
        if step.t in times:
            regrets = step.assigned @ rates
            curves.append([regrets.sum(0), (regrets**2).sum(0)])
    evidence = Evidence(sums.array, higher_is_better)
    final = two_stage(evidence, np.ones_like(best))
    values = {
        **dict(zip(REGRETS, regrets.T, strict=True)),
        "correct_selection": _selects(final.means, final.estimable, best, final.scale),
        "worse_arm_larger": (step.assigned * ~best).max(1) > (step.assigned * best).max(1),
        "guessable": guessed / n,
        "arm_shares": step.assigned / n,
        **(monitor.results(evidence, best) if monitor else {}),
    }
    return Batch({name: np.asarray(value, float) for name, value in values.items()}, np.array(curves).swapaxes(0, 1))
