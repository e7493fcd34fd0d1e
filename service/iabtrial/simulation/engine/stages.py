"""Assign the participants of R group-sequential trials a stage at a time.

Between two analyses the target stays still, so only the draws go one by one. Each trial reaches an analysis after its
own number of participants, so a stage starts and stops at a different place in each. A place counts the participants
before it.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from iabtrial.simulation.engine.arrivals import Arrivals, balance_groups, empty_memories
from iabtrial.simulation.engine.one_by_one import assign_one_by_one
from iabtrial.simulation.engine.scenario import Scenario
from iabtrial.stats.allocation import allocate
from iabtrial.stats.balance import BalanceInput
from iabtrial.stats.data import Bools, Floats, Ints


@dataclass(frozen=True)
class Stage:
    """A run of assignments in each trial, and the target that they aimed at."""

    start: Ints
    """(R,)"""
    stop: Ints
    """(R,) the same as `start` for a trial that has no part in it."""
    target: Floats
    """(R, m), or (R, n, m) for a policy whose target moves with every outcome."""


def in_parts(start: Ints, stop: Ints, most: int = 100_000) -> Iterator[tuple[Ints, slice, Bools]]:
    """Split each trial's participants `start` to `stop` into parts: (trials, a slice of columns, which cells count).

    A part has about `most` participants, so that its arrays stay in the processor's cache.
    """
    having_any = np.flatnonzero(start < stop)
    if not len(having_any):
        return
    width = stop[having_any].max() - start[having_any].min()
    at_once = 1 + most // width
    for first in range(0, len(having_any), at_once):
        trials = having_any[first : first + at_once]
        window = slice(start[trials].min(), stop[trials].max())
        place = np.arange(window.start, window.stop)
        within = np.ones((len(trials), len(place)), bool)
        if np.ptp(start[trials]) or np.ptp(stop[trials]):
            within = (start[trials, None] <= place) & (place < stop[trials, None])
        yield trials, window, within


class Assignments:
    """The arms that the arrivals have been assigned so far."""

    def __init__(self, scenario: Scenario, people: Arrivals) -> None:
        replicates = len(people.types)
        self.people = people
        self._scenario = scenario
        self._memories = empty_memories(scenario, replicates)
        self.arm: Ints = np.zeros(people.types.shape, np.int8)
        """(R, n)"""
        self.likeliest = np.zeros(people.types.shape, np.float32, order="F")
        """(R, n) the highest probability that any arm had in each draw."""
        self.assigned = np.zeros(replicates, np.int64)
        """(R,) how many each trial has assigned."""
        self.stages: list[Stage] = []
        if scenario.rules.policy.needs_running_sums:
            self._assign_everyone()

    def assign_until(self, stop: Ints, ratio: Floats, open_arms: Bools) -> None:
        """Bring each trial up to (R,) participants, given its (R, m) open arms and its latest analysis's ratio."""
        end_of_burn_in = np.minimum(stop, self._scenario.rules.burn_in)
        self._assign_stage(end_of_burn_in, ratio, open_arms)
        self._assign_stage(stop, ratio, open_arms)

    def start_new_blocks(self, trials: Ints) -> None:
        """A block holds one ratio, so closing an arm ends it."""
        if self._scenario.rules.balancing is None:
            self._memories[trials] = 0

    def in_stages(self, start: Ints | int, stop: Ints) -> Iterator[tuple[Ints, slice, Bools, Floats]]:
        """`in_parts` for each stage in turn, with the (trials, m) or (trials, window, m) target."""
        for stage in self.stages:
            for trials, window, within in in_parts(np.maximum(stage.start, start), np.minimum(stage.stop, stop)):
                moves = stage.target.ndim == 3
                yield trials, window, within, stage.target[trials, window] if moves else stage.target[trials]

    def _assign_stage(self, stop: Ints, ratio: Floats, open_arms: Bools) -> None:
        behind = self.assigned < stop
        if not behind.any():
            return
        stage = Stage(self.assigned, np.maximum(self.assigned, stop), np.zeros(open_arms.shape))
        for trials in _alike(open_arms, behind):
            is_open = open_arms[trials[0]]
            stage.target[trials] = self._target(trials, ratio[trials], is_open)
            self._draw(stage, trials, is_open)
        self.stages.append(stage)
        self.assigned = stage.stop

    def _target(self, trials: Ints, ratio: Floats, is_open: Bools) -> Floats:
        rules = self._scenario.rules
        belief = ratio if rules.policy.follows_looks else None
        # Fixed allocation and `2sls-optimal` read only the shape of the counts assigned.
        counts = np.zeros(ratio.shape, np.int64)
        return rules.target(lambda: belief, counts, int(self.assigned[trials].min()) + 1, is_open)

    def _draw(self, stage: Stage, trials: Ints, is_open: Bools) -> None:
        scenario, people = self._scenario, self.people
        start, stop = stage.start[trials], stage.stop[trials]
        all_under_way = range(start.max(), stop.min())
        # With the trials' axis last in memory, sums over the arms are many times faster.
        target = np.asfortranarray(stage.target[trials])
        memories = np.asfortranarray(self._memories[trials])
        has_groups = memories.shape[1] > 1
        own = np.arange(len(trials))[:, None]
        balance = scenario.rules.balance(int(start.min()) + 1)

        window = slice(start.min(), stop.max())
        arm_uniforms, balance_uniforms, arms, likeliest = (
            values.T[window].take(trials, axis=1)
            for values in (people.arm_uniform, people.balance_uniform, self.arm, self.likeliest)
        )

        for step, place in enumerate(range(window.start, window.stop)):
            turn = BalanceInput(place + 1, is_open, arm_uniforms[step], balance_uniforms[step])
            rows: tuple[Ints | slice, ...] = (slice(None),)
            if has_groups:
                rows = (own, balance_groups(scenario, people.stratum[trials, place], people.baseline[trials, place]))
            before = memories[rows]
            arm, _, probabilities, after = allocate(target, balance, before, turn)
            highest = probabilities.max(axis=1)
            if place not in all_under_way:
                under_way = (start <= place) & (place < stop)
                after = np.where(under_way[:, None, None], after, before)
                arm = np.where(under_way, arm, arms[step])
                highest = np.where(under_way, highest, likeliest[step])
            memories[rows], arms[step], likeliest[step] = after, arm, highest

        self._memories[trials] = memories
        self.arm[trials, window] = arms.T
        self.likeliest.T[window, trials] = likeliest

    def _assign_everyone(self) -> None:
        """For a policy that follows the outcomes. It takes no notice of analyses, so it need not wait for them."""
        replicates, n = self.arm.shape
        m = len(self._scenario.population.arms)
        stage = Stage(self.assigned, np.full(replicates, n), np.empty((replicates, n, m)))
        for place, step in enumerate(assign_one_by_one(self._scenario, replicates, [self.people])):
            self.arm[:, place] = step.arm
            self.likeliest[:, place] = step.probabilities.max(axis=1)
            stage.target[:, place] = step.target
        self.stages.append(stage)
        self.assigned = stage.stop


def _alike(open_arms: Bools, among: Bools) -> Iterator[Ints]:
    """Those trials, in groups that have the same arms open."""
    pattern = open_arms @ (2 ** np.arange(open_arms.shape[1]))
    for each in np.unique(pattern[among]):
        yield np.flatnonzero(among & (pattern == each))
