"""The operating characteristics of a batch of simulated trials: those of any design, and a group-sequential one's."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from iabtrial.simulation.engine.arrivals import arrivals, joined
from iabtrial.simulation.engine.group_sequential import GroupSequentialTrials
from iabtrial.simulation.engine.scenario import Scenario, Truth, truth
from iabtrial.simulation.engine.stages import Assignments
from iabtrial.simulation.populations.regret import REGRETS, regret_rates
from iabtrial.stats.allocation import AllocationRules
from iabtrial.stats.data import Bools, Floats, Ints
from iabtrial.stats.plan.look import DECISIONS

CURVE_POINTS = 100
_CONTINUE, _EFFICACY, _FUTILITY = map(DECISIONS.index, ("continue", "efficacy", "futility"))

Measures = dict[str, Floats | Bools | Ints]


@dataclass(frozen=True)
class ReplicateBatch:
    values: dict[str, Floats]
    """Each measure for each replicate: (R,), or a column for each arm or contrast. NaN where it has no value."""
    curves: Floats
    """(2, points, 4) the sum over replicates of each regret, and of its square, at each of `curve_times`."""


def curve_times(participants: int) -> list[int]:
    return sorted({math.ceil(participants * point / CURVE_POINTS) for point in range(1, CURVE_POINTS + 1)})


def scored(scenario: Scenario, measures: Measures, assigned: Floats | Ints) -> ReplicateBatch:
    """These measures, and those that follow from the (points, R, m) counts in each arm at each of `curve_times`."""
    regrets = assigned @ regret_rates(scenario.population, scenario.rules.higher_is_better)
    measures = measures | dict(zip(REGRETS, regrets[-1].T, strict=True))
    measures["arm_shares"] = assigned[-1] / assigned[-1].sum(axis=1, keepdims=True)
    return ReplicateBatch(_as_floats(measures), np.array([regrets.sum(axis=1), (regrets**2).sum(axis=1)]))


def _as_floats(measures: Measures) -> dict[str, Floats]:
    return {name: np.asarray(value, float) for name, value in measures.items()}


class Imbalance:
    """How far trials stray from their target: D = Σ (e_Z − π) for each arm, overall and in each balanced level."""

    def __init__(self, level_counts: tuple[int, ...], replicates: int, m: int) -> None:
        self._first_groups = np.cumsum((1, *level_counts))[:-1]
        self._excess = np.zeros((m, replicates, 1 + sum(level_counts)))

    def add(self, trials: Ints, baseline: Floats, arm: Ints, target: Floats, counted: Bools | bool = True) -> None:
        """(trials, k, B) baseline values, the balanced first, (trials, k) arms, and targets as `MomentSums` takes."""
        m, _, groups = self._excess.shape
        levels = baseline[..., : len(self._first_groups)].astype(np.int64)
        cells = trials[:, None, None] * groups + self._first_groups + levels
        for each in range(m):
            excess = ((arm == each) - target[..., each].reshape(len(trials), -1)) * counted
            self._excess[each, trials, 0] += excess.sum(axis=1)
            np.add.at(self._excess[each].reshape(-1), cells, np.broadcast_to(excess[..., None], cells.shape))

    @property
    def root_mean_square(self) -> Floats:
        """(R,) in participants."""
        values: Floats = np.sqrt((self._excess**2).mean(axis=(0, 2)))
        return values


def measure_group_sequential(scenarios: Sequence[Scenario], seed: int, replicates: range) -> list[ReplicateBatch]:
    """Run each scenario on the first one's participants. Their populations may differ only in their effects."""
    people = joined(arrivals(scenarios[0], seed, replicates))
    reusable: dict[AllocationRules, Assignments] = {}
    batches = []
    for scenario in scenarios:
        assignments = Assignments(scenario, people)
        if not _outcomes_can_change_arms(scenario):
            assignments = reusable.setdefault(scenario.rules, assignments)
        trials = GroupSequentialTrials(scenario, assignments)
        trials.run()
        batches.append(_score(trials))
    return batches


def _outcomes_can_change_arms(scenario: Scenario) -> bool:
    """If they cannot, scenarios with the same allocation rules can share one set of assignments."""
    policy, plan = scenario.rules.policy, scenario.required_plan
    ratio_can_move = policy.follows_looks and plan.arms > 2
    return policy.needs_running_sums or (bool(plan.interim_counts) and (ratio_can_move or plan.drop_arms))


def _score(trials: GroupSequentialTrials) -> ReplicateBatch:
    """Every measure but those of `_errors` is of trials that stop for efficacy or futility when advised to."""
    scenario, assignments, m = trials.scenario, trials.assignments, trials.plan.arms
    true = truth(scenario.population, trials.plan)
    measures = _conclusions(trials, true) | _errors(trials, true)
    if not scenario.measures_allocation:
        return ReplicateBatch(_as_floats(measures), np.zeros(0))

    enrolled = measures["stopped_at"].astype(np.int64)
    # As (n, R), which is how they lie in memory.
    was_enrolled = np.arange(scenario.participants)[:, None] < enrolled
    measures["guessable"] = (assignments.likeliest.T * was_enrolled).sum(axis=0, dtype=float) / enrolled
    if scenario.factors:
        imbalance = Imbalance(scenario.factors, len(enrolled), m)
        for part, window, within, target in assignments.in_stages(0, enrolled):
            baseline = assignments.people.baseline[part, window]
            imbalance.add(part, baseline, assignments.arm[part, window], target, within)
        measures["imbalance"] = imbalance.root_mean_square

    arms = np.where(was_enrolled, assignments.arm.T, -1)
    spans = pairwise([0, *curve_times(scenario.participants)])
    added = [[(arms[start:stop] == arm).sum(axis=0, dtype=np.int32) for arm in range(m)] for start, stop in spans]
    return scored(scenario, measures, np.cumsum(added, axis=0).mT)


def _conclusions(trials: GroupSequentialTrials, true: Truth) -> Measures:
    """What each trial concluded at its first analysis that did not say to continue."""
    size = len(trials.calendar.enrolled)
    decision = np.full(size, _CONTINUE)
    selected, enrolled, number = np.zeros((3, size), np.int64)
    moment = np.zeros(size)
    estimate = np.zeros((size, len(true.contrasts)))
    dropped = np.zeros(size, bool)
    for analysis in trials.analyses:
        undecided = decision[analysis.trials] == _CONTINUE
        own = analysis.trials[undecided]
        decision[own] = analysis.verdicts.decision[undecided]
        selected[own] = analysis.verdicts.winner[undecided]
        enrolled[own] = analysis.enrolled[undecided]
        number[own] = analysis.number
        moment[own] = analysis.moments[undecided]
        estimate[own] = analysis.estimate[undecided]
        dropped[own] |= analysis.verdicts.drop[undecided].any(axis=1)

    at_analysis = number[:, None] == np.arange(len(trials.plan.interim_counts) + 1)
    measures: Measures = {
        "power": np.isin(selected, np.flatnonzero(true.best) + 1),
        "any_shown": decision == _EFFICACY,
        "futility_stop": decision == _FUTILITY,
        "stopped_at": enrolled,
        "arm_dropped": dropped,
        "bias_at_stop": estimate - true.contrasts,
        "efficacy_at_look": at_analysis & (decision == _EFFICACY)[:, None],
        "futility_at_look": at_analysis & (decision == _FUTILITY)[:, None],
        "stop_at_look": at_analysis,
    }
    if trials.scenario.population.follow_up:
        measures |= {"duration": moment, "recruitment_time": trials.calendar.entry[enrolled - 1]}
    return measures


def _errors(trials: GroupSequentialTrials, true: Truth) -> Measures:
    """What went wrong at any analysis, and which treatments crossed the harm boundary, with futility ignored."""
    wrongly_shown = np.zeros(len(trials.calendar.enrolled), bool)
    covered = np.ones((len(wrongly_shown), len(true.contrasts)), bool)
    harmful = np.zeros_like(covered)
    for analysis in trials.analyses:
        verdicts = analysis.verdicts
        harmful[analysis.trials] |= analysis.harmful
        wrongly_shown[analysis.trials] |= (verdicts.shown & ~true.works).any(axis=1)
        covered[analysis.trials] &= (verdicts.low <= true.contrasts) & (true.contrasts <= verdicts.high)
    return {"type_1_error": wrongly_shown, "coverage": covered, "harm": harmful}
