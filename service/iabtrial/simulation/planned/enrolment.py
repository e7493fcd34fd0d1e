"""Enrol R planned trials a stage at a time, through the allocation code that the service runs.

Between two looks the target stays still, so only the draws go one by one. With dropout, each trial reaches a look
after its own number of participants, so a stage starts and stops at a different place in each. A place counts the
participants before it.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from iabtrial.simulation.planned.cohort import Cohort
from iabtrial.simulation.runner import Scenario, balance_groups, empty_memories, enrol
from iabtrial.stats.allocation import allocate
from iabtrial.stats.balance import BalanceInput
from iabtrial.stats.data import Bools, Floats, Ints


@dataclass(frozen=True)
class Spell:
    """A run of assignments in each trial, and the target that they aimed at."""

    start: Ints
    """(R,)"""
    stop: Ints
    """(R,) the same as `start` for a trial that has no part in it."""
    target: Floats
    """(R, m), or (R, n, m) for a policy whose target moves with every outcome."""


class Enrolments:
    """The arms that a cohort has been assigned so far."""

    def __init__(self, scenario: Scenario, cohort: Cohort) -> None:
        replicates = cohort.replicates
        self.cohort = cohort
        self._scenario = scenario
        self._memories = empty_memories(scenario, replicates)
        self.arm = np.zeros((cohort.size, replicates), np.int8)
        """(n, R)"""
        self.likeliest = np.zeros((cohort.size, replicates), np.float32)
        """(n, R) the highest probability that any arm had in each draw."""
        self.assigned = np.zeros(replicates, np.int64)
        """(R,) how many each trial has assigned."""
        self.spells: list[Spell] = []

        policy = scenario.rules.policy
        if policy.adapts and not policy.follows_looks:
            self._assign_without_stages()

    def assign_until(self, stop: Ints, ratio: Floats | None, open_arms: Bools) -> None:
        """Bring each trial up to (R,) participants, given the (R, m) ratio from its latest look and its open arms."""
        end_of_burn_in = np.minimum(stop, self._scenario.rules.burn_in)
        self._assign_spell(end_of_burn_in, ratio, open_arms)
        self._assign_spell(stop, ratio, open_arms)

    def start_new_blocks(self, trials: Ints) -> None:
        """A block holds one ratio, so closing an arm ends it."""
        if self._scenario.rules.balancing is None:
            self._memories[trials] = 0

    def _assign_spell(self, stop: Ints, ratio: Floats | None, open_arms: Bools) -> None:
        behind = self.assigned < stop
        if not behind.any():
            return
        spell = Spell(self.assigned, np.maximum(self.assigned, stop), np.ones(open_arms.shape) / open_arms.shape[1])
        for trials in _alike(open_arms, behind):
            is_open = open_arms[trials[0]]
            spell.target[trials] = self._target(trials, None if ratio is None else ratio[trials], is_open)
            self._draw(spell, trials, is_open)
        self.spells.append(spell)
        self.assigned = spell.stop

    def _target(self, trials: Ints, ratio: Floats | None, is_open: Bools) -> Floats:
        # Fixed allocation and `2sls-optimal` read only the shape of the counts assigned.
        counts = np.zeros((len(trials), len(is_open)), np.int64)
        first = int(self.assigned[trials].min()) + 1
        return self._scenario.rules.target(lambda: ratio, counts, first, is_open)

    def _draw(self, spell: Spell, trials: Ints, is_open: Bools) -> None:
        scenario = self._scenario
        start, stop = spell.start[trials], spell.stop[trials]
        all_under_way = range(start.max(), stop.min())
        # With the trials' axis last in memory, sums over the arms are many times faster.
        target = np.asfortranarray(spell.target[trials])
        memories = np.asfortranarray(self._memories[trials])
        has_groups = memories.shape[1] > 1
        own = np.arange(len(trials))[:, None]
        balance = scenario.rules.balance(int(start.min()) + 1)

        window = slice(start.min(), stop.max())
        arm_uniforms = self.cohort.arm_uniform[window].take(trials, axis=1)
        balance_uniforms = self.cohort.balance_uniform[window].take(trials, axis=1)
        arms = self.arm[window].take(trials, axis=1)
        likeliest = self.likeliest[window].take(trials, axis=1)

        for step, place in enumerate(range(window.start, window.stop)):
            turn = BalanceInput(place + 1, is_open, arm_uniforms[step], balance_uniforms[step])
            rows: tuple[Ints | slice, ...] = (slice(None),)
            if has_groups:
                rows = (own, balance_groups(scenario, self.cohort.arrival(place))[trials])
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
        self.arm[window, trials] = arms
        self.likeliest[window, trials] = likeliest

    def _assign_without_stages(self) -> None:
        """Such a policy follows the outcomes and takes no notice of looks, so everyone can be assigned at once."""
        replicates = len(self.assigned)
        targets = []
        for step in enrol(self._scenario, replicates, map(self.cohort.arrival, range(self.cohort.size))):
            self.arm[step.t - 1] = step.arm
            self.likeliest[step.t - 1] = step.probabilities.max(axis=1)
            targets.append(step.target)
        everyone = np.full(replicates, self.cohort.size)
        self.spells.append(Spell(self.assigned, everyone, np.stack(targets, axis=1)))
        self.assigned = everyone


def _alike(open_arms: Bools, among: Bools) -> Iterator[Ints]:
    """Those trials, in groups that have the same arms open."""
    pattern = open_arms @ (2 ** np.arange(open_arms.shape[1]))
    for each in np.unique(pattern[among]):
        yield np.flatnonzero(among & (pattern == each))
