"""Run and score a batch of open-ended trials: those with stopping rules, and no group-sequential design."""

import numpy as np

from iabtrial.simulation.engine.arrivals import arrivals
from iabtrial.simulation.engine.estimates import MomentSums
from iabtrial.simulation.engine.measures import Imbalance, Measures, ReplicateBatch, curve_times, scored
from iabtrial.simulation.engine.one_by_one import EvidenceSums, Step, assign_one_by_one
from iabtrial.simulation.engine.scenario import Scenario
from iabtrial.stats import inference, stopping
from iabtrial.stats.data import Bools, Floats
from iabtrial.stats.evidence import TOLERANCE, Evidence, two_stage
from iabtrial.stats.policies.base import highest
from iabtrial.stats.safeguards import Basis, backwards

_STEPS_AT_ONCE = 20


def measure_open_ended(scenario: Scenario, seed: int, replicates: range) -> ReplicateBatch:
    """Run the given replicates to the end, and wait for their last outcomes."""
    n, size = scenario.participants, len(replicates)
    best = scenario.population.best(scenario.rules.higher_is_better)
    sums = EvidenceSums(len(best), size, with_time=False)
    checks = _RuleChecks(scenario, scenario.stopping, size) if scenario.stopping else None
    right_guesses = np.zeros(size)
    imbalance = Imbalance(scenario.factors, size, len(best))
    times = set(curve_times(n))
    assigned = []
    for step in assign_one_by_one(scenario, size, arrivals(scenario, seed, replicates)):
        right_guesses += step.probabilities.max(axis=1)
        sums.add(step)
        if scenario.factors:
            imbalance.add(np.arange(size), step.baseline[:, None], step.arm[:, None], step.target)
        if checks:
            checks.add(step)
        if step.t in times:
            assigned.append(step.assigned)

    evidence = Evidence(sums.array, scenario.rules.higher_is_better)
    final = two_stage(evidence, np.ones_like(best))
    largest_best_arm = (step.assigned * best).max(axis=1)
    largest_worse_arm = (step.assigned * ~best).max(axis=1)
    measures: Measures = {
        "correct_selection": _selects(final.means, final.estimable, best, final.scale),
        "worse_arm_larger": largest_worse_arm > largest_best_arm,
        "guessable": right_guesses / n,
    }
    if scenario.factors:
        measures["imbalance"] = imbalance.root_mean_square
    if checks:
        measures |= _estimation(checks, evidence, best) | _stopping(checks, best)
    return scored(scenario, measures, np.array(assigned))


class _RuleChecks:
    """Follows R trials to their end, and notes where each would first have stopped."""

    def __init__(self, scenario: Scenario, rule: stopping.StoppingRule, replicates: int) -> None:
        m = len(scenario.population.arms)
        self._scenario = scenario
        self.rule = rule
        # The service counts outcomes. Here all replicates are checked together, when that many are expected.
        self._check_every = round(rule.look_every / (1 - scenario.dropout))
        self._waiting: list[Step] = []

        self.truth = scenario.population.contrasts
        self._main = MomentSums(m, replicates)
        self._kept_in = MomentSums(m, replicates) if scenario.left_out.any() else None
        self.covered = np.ones((replicates, m - 1), bool)
        """Whether the confidence sequence has held the truth so far."""
        self.met = np.full(replicates, -1)
        """The first rule met, as in stopping.check_safely."""
        self.selected = np.full(replicates, -1)
        self.stopped_at = np.full(replicates, scenario.participants)
        self.estimate = np.full((replicates, m - 1), np.nan)
        """At the stop, or else at the latest check."""

    def add(self, step: Step) -> None:
        is_due = step.t % self._check_every == 0 or step.t == self._scenario.participants
        self._waiting.append(step)
        if is_due or len(self._waiting) == _STEPS_AT_ONCE:
            self._add_waiting()
        if is_due:
            self._check(step.t)

    def bases(self) -> list[Basis]:
        """The effects and, if anyone can be left out of them, the same with everyone kept in."""
        return [sums.basis() for sums in (self._main, self._kept_in) if sums is not None]

    def _add_waiting(self) -> None:
        def stacked(name: str) -> np.ndarray:
            return np.array([getattr(step, name) for step in self._waiting]).swapaxes(0, 1)

        target = stacked("target")
        if (target == target[:, :1]).all():
            target = target[:, 0]
        responses = stacked("arm"), stacked("treatment"), stacked("outcome")
        seen = stacked("seen")
        if self._kept_in is not None:
            self._kept_in.add(slice(None), responses, target, seen)
            seen = seen & ~stacked("left_out")
        self._main.add(slice(None), responses, target, seen)
        self._waiting.clear()

    def _check(self, t: int) -> None:
        """Check the rules on the outcomes of the first t participants. By then, `delay` more have been assigned."""
        scenario, rule = self._scenario, self.rule
        assigned = min(t + scenario.delay, scenario.participants)
        bases = self.bases()
        fit = bases[0].fit

        interval = fit.interval(inference.anytime_quantile(fit.n, rule.planned_size))
        reported = stopping.may_look(rule, fit, assigned) | (t == scenario.participants)
        missed = reported[:, None] & ~_covers(interval, self.truth)
        self.covered &= ~missed

        met, selected = stopping.check_safely(rule, bases, assigned=assigned, open_arms=scenario.open_arms(assigned))
        running = self.met < 0
        self.met[running] = met[running]
        self.selected[running] = selected[running]
        self.stopped_at[running & (met >= 0)] = assigned
        self.estimate[running] = fit.estimate[running, : len(self.truth)]


def _covers(interval: tuple[Floats, Floats], truth: Floats) -> Bools:
    """(R, m − 1) whether the interval of each contrast with the control holds its true value."""
    low, high = interval
    against_control = slice(len(truth))
    return (low[:, against_control] <= truth) & (truth <= high[:, against_control])


def _selects(scores: Floats, estimable: Bools, best: Bools, scale: Floats) -> Floats:
    """(R,) the chance that the highest score belongs to a best treatment. With no estimate, every treatment ties."""
    chosen = highest(np.where(estimable, scores, 0), np.ones_like(best), TOLERANCE * scale)
    return chosen @ best


def _estimation(checks: _RuleChecks, evidence: Evidence, best: Bools) -> Measures:
    """How the analysis of all the outcomes compares with the truth."""
    truth = checks.truth
    bases = checks.bases()
    fit = bases[0].fit
    estimate = fit.estimate[:, : len(truth)]
    interval = fit.interval(inference.one_look_quantile())
    textbook_interval = inference.textbook_interval(evidence.cells)
    advantage_over_control = evidence.sign * np.pad(estimate, ((0, 0), (1, 0)))
    estimable = np.isfinite(estimate.sum(axis=1, keepdims=True))
    return {
        "analysis_selection": _selects(advantage_over_control, estimable, best, evidence.by_treatment().scale),
        "final_test_power": np.all([_passes_one_test(basis, checks.rule, best) for basis in bases], axis=0),
        "coverage": _covers(interval, truth),
        "anytime_coverage": checks.covered,
        "tsls_coverage": _covers(textbook_interval, truth),
        "unbounded": np.isinf(interval[0][:, : len(truth)]),
        "excludes_zero": ~_covers(interval, np.zeros_like(truth)),
        "bias": estimate - truth,
        "bias_at_stop": checks.estimate - truth,
    }


def _passes_one_test(basis: Basis, rule: stopping.StoppingRule, best: Bools) -> Bools:
    """(R,) whether the uniquely best treatment beats every other, at the superiority rule's level but in one test."""
    first, second = inference.pairs(len(best))
    low, high = basis.fit.interval(inference.one_look_quantile(rule.alpha / (len(best) - 1)))
    second_wins, first_wins = (low > 0, high < 0) if rule.higher_is_better else (high < 0, low > 0)
    wins = (second_wins & best[second]).sum(axis=1) + (first_wins & best[first]).sum(axis=1)
    passes: Bools = (wins == len(best) - 1) & (best.sum() == 1) & ~backwards(basis.counts).any(axis=1)
    return passes


def _stopping(checks: _RuleChecks, best: Bools) -> Measures:
    """What the first rule to be met concluded."""
    one_is_best = best.sum() == 1
    is_right = one_is_best & (checks.selected == best.argmax())
    return {
        "power": is_right,
        "false_stop": (checks.selected >= 0) & ~is_right,
        "futility_stop": checks.met == stopping.RULES.index("futility"),
        "equivalence_stop": checks.met == stopping.RULES.index("equivalence"),
        "stopped_at": checks.stopped_at,
    }
