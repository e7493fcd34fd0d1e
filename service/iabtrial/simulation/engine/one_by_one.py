"""Assign the participants of R trials one at a time, so that a policy can learn from each outcome."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from iabtrial.simulation.engine.arrivals import Arrivals, balance_groups, empty_memories
from iabtrial.simulation.engine.scenario import Scenario
from iabtrial.stats.allocation import allocate
from iabtrial.stats.balance import BalanceInput
from iabtrial.stats.data import Bools, Floats, Ints
from iabtrial.stats.evidence import FEATURE_COUNT, features


@dataclass(frozen=True)
class Step:
    """What happened to participant t of each trial."""

    t: int
    arm: Ints
    treatment: Ints
    outcome: Floats
    """Measured from the scenario's `origin`."""
    seen: Bools
    """Whether the outcome ever arrives."""
    left_out: Bools
    """Whether they are outside the effects for being off protocol. Their `treatment` is the control."""
    probabilities: Floats
    """(R, m) what the arm was drawn from."""
    target: Floats
    """(R, m) the ratio aimed at, before any balance."""
    assigned: Ints
    """(R, m) the assignments so far, this one included."""
    baseline: Floats


class EvidenceSums:
    """The sums of stats.evidence for R trials. The replicate axis is stored last, where NumPy is fastest."""

    def __init__(self, m: int, replicates: int, *, with_time: bool) -> None:
        self._with_time = with_time
        self._store = np.zeros((3, FEATURE_COUNT if with_time else 1, m + 1, m, replicates))
        plane = (m + 1) * m * replicates
        self._first_cell = np.arange(0, self._store.size, plane)[:, None] + np.arange(replicates)
        self.array = self._store.T

    def add(self, step: Step) -> None:
        m, replicates = self._store.shape[-2:]
        y = step.outcome * step.seen
        terms = np.array([step.seen, y, y * y])[:, None]
        if self._with_time:
            terms = terms * features(np.array([step.t])).T
        treatment = np.where(step.left_out, m, step.treatment)
        index = self._first_cell + (treatment * m + step.arm) * replicates
        np.add.at(self._store.reshape(-1), index.ravel(), terms.ravel())


class _PolicyState:
    """What the policy knows: the outcomes that had arrived by the last refresh, and its belief about them."""

    def __init__(self, scenario: Scenario, replicates: int) -> None:
        self._scenario = scenario
        m = len(scenario.population.arms)
        self._sums = EvidenceSums(m, replicates, with_time=scenario.rules.policy.uses_time)
        self._awaited: deque[Step] = deque()
        self._open_arms = scenario.open_arms(1)
        self._belief: Any = None
        self._fitted_for: list[bool] | None = None

    def expect(self, step: Step) -> None:
        if self._scenario.rules.policy.adapts:
            self._awaited.append(step)

    def advance(self, turn: BalanceInput) -> None:
        self._open_arms = turn.open_arms
        if self._scenario.rules.refreshes(turn.t):
            self._fitted_for = None
            while self._awaited and self._awaited[0].t + self._scenario.delay < turn.t:
                self._sums.add(self._awaited.popleft())

    def belief(self) -> Any:
        if self._fitted_for != self._open_arms.tolist():
            self._belief = self._scenario.rules.fit(self._sums.array, self._open_arms)
            self._fitted_for = self._open_arms.tolist()
        return self._belief


def assign_one_by_one(scenario: Scenario, replicates: int, runs: Iterable[Arrivals]) -> Iterator[Step]:
    """Assign each arrival in turn. No trial stops early: stopping rules are judged on the way by the caller."""
    rules, population = scenario.rules, scenario.population
    m = len(population.arms)
    policy = _PolicyState(scenario, replicates)
    assigned = np.zeros((replicates, m), np.int64, order="F")
    memories = empty_memories(scenario, replicates)
    trials = np.arange(replicates)[:, None]

    for t, arrival in enumerate(_one_at_a_time(runs), 1):
        turn = BalanceInput(t, scenario.open_arms(t), arrival.arm_uniform, arrival.balance_uniform)
        policy.advance(turn)
        target = rules.target(policy.belief, assigned, t, turn.open_arms)
        balance = rules.balance(t)
        if balance.remembers:
            groups = balance_groups(scenario, arrival.stratum, arrival.baseline)
            allocation = allocate(target, balance, memories[trials, groups], turn)
            memories[trials, groups] = allocation.memory
        else:
            allocation = allocate(target, balance, memories[:, :0], turn)
        assigned = assigned + allocation.drawn

        types = arrival.types.astype(np.int64)
        course = population.respond(types, arrival.noise, allocation.arm)
        cell = types * m + allocation.arm
        step = Step(
            t=t,
            arm=allocation.arm,
            treatment=course.treatment,
            outcome=scenario.kind.from_population(course.outcome) - scenario.origin,
            seen=arrival.stays & ~population.lost.take(cell),
            left_out=scenario.left_out.take(cell),
            probabilities=allocation.probabilities,
            target=target,
            assigned=assigned,
            baseline=arrival.baseline,
        )
        policy.expect(step)
        yield step


def _one_at_a_time(runs: Iterable[Arrivals]) -> Iterator[Arrivals]:
    """Each participant in turn, without the arrays' second axis."""
    for run in runs:
        by_participant = [np.ascontiguousarray(values.swapaxes(0, 1)) for values in run]
        yield from map(Arrivals, *by_participant)
