"""Enrol R simulated trials side by side, through the allocation code that the service runs."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from iabtrial.simulation.populations import Participants, Population
from iabtrial.simulation.populations.baseline import Fact
from iabtrial.stats.allocation import AllocationRules, allocate
from iabtrial.stats.balance import BalanceInput, Memory
from iabtrial.stats.data import Bools, Floats, Ints
from iabtrial.stats.evidence import FEATURE_COUNT, features
from iabtrial.stats.plan import Plan
from iabtrial.stats.stopping import StoppingRule

_ARRIVALS_AT_ONCE = 128


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """One design on one population."""

    population: Population
    rules: AllocationRules
    participants: int
    stopping: StoppingRule | None = None
    """None leaves out the interim looks and every measure of intervals and stopping."""
    plan: Plan | None = None
    """A planned trial's looks, which take the place of `stopping`."""
    delay: int = 0
    """How many further participants are assigned before an outcome is known."""
    dropout: float = 0.0
    """The chance that an outcome never arrives."""
    strata: int = 1
    """Blocks are drawn within each. Without `facts` they are equally likely, and unrelated to outcomes."""
    factors: tuple[int, ...] = ()
    """How many levels the site, if it is balanced on, and each factor have."""
    facts: tuple[Fact, ...] = ()
    """One for each of `factors`, and then the covariates."""
    adjusted: bool = False
    """Whether a plan's looks adjust for the facts."""
    close: tuple[int, int] | None = None
    """An arm, and the first assignment for which it is closed."""
    off_protocol: Literal["exclude", "control"] = "exclude"

    @cached_property
    def left_out(self) -> Bools:
        """(K, m) the types who, in each arm, have an outcome that is outside the estimand."""
        is_itt = self.plan is not None and self.plan.estimand == "itt"
        excludes = self.off_protocol == "exclude" and not is_itt
        return self.population.off_protocol & ~self.population.lost & excludes

    def open_arms(self, t: int) -> Bools:
        is_open = np.ones(len(self.population.arms), bool)
        if self.close and t >= self.close[1]:
            is_open[self.close[0]] = False
        return is_open


@dataclass(frozen=True)
class Arrival:
    """The next participant of each of R trials, and the numbers for their draw. Every array has shape (R,)."""

    participants: Participants
    arm_uniform: Floats
    balance_uniform: Floats
    seen: Bools
    """Whether the outcome ever arrives."""
    stratum: Ints
    baseline: Floats | None = None
    """(R, B) the scenario's facts, if it has any."""


@dataclass(frozen=True)
class Enrolment:
    """What happened to participant t of each trial."""

    t: int
    arm: Ints
    treatment: Ints
    outcome: Floats
    """Measured from the population's mean, which keeps sums of squares accurate."""
    seen: Bools
    left_out: Bools
    """Whether they are outside the effects for being off protocol. Their `treatment` is the control."""
    probabilities: Floats
    """(R, m) what the arm was drawn from."""
    target: Floats
    """(R, m) the ratio aimed at, before any balance."""
    assigned: Ints
    """(R, m) the assignments so far, this one included."""
    baseline: Floats | None = None


def arrivals(scenario: Scenario, seed: int, replicates: range) -> Iterator[Arrival]:
    """Each replicate has its own stream, so it meets the same people whatever the policy and its neighbours."""
    streams = [np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(r,))) for r in replicates]
    # Apart from the others, so that a design's factors do not change whom it meets.
    fact_streams = [
        np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(r, 1))) for r in replicates if scenario.facts
    ]
    for start in range(0, scenario.participants, _ARRIVALS_AT_ONCE):
        stop = min(start + _ARRIVALS_AT_ONCE, scenario.participants)
        t = np.arange(start, stop) + 1
        drawn = np.empty((len(streams), len(t), 6))
        for stream, out in zip(streams, drawn, strict=True):
            stream.random(out=out)
        for_type, for_noise, for_arm, for_balance, for_dropout, for_stratum = np.ascontiguousarray(drawn.T)
        progress = t[:, None] / scenario.participants
        people = scenario.population.participants(for_type, for_noise, progress)
        seen = for_dropout >= scenario.dropout
        strata = (for_stratum * scenario.strata).astype(np.int64)
        baseline = None
        if scenario.facts:
            uniforms = np.stack([stream.random((len(t), 2, len(scenario.facts))) for stream in fact_streams], axis=1)
            baseline = scenario.population.facts(scenario.facts, for_noise, uniforms)
            strata = _strata(scenario, baseline)
        for i in range(len(t)):
            own_baseline = None if baseline is None else baseline[i]
            yield Arrival(people[i], for_arm[i], for_balance[i], seen[i], strata[i], own_baseline)


def _strata(scenario: Scenario, baseline: Floats) -> Ints:
    """Each combination of levels is a stratum. Where there are more than are simulated, some share one."""
    stratum = np.zeros(baseline.shape[:-1], np.int64)
    for place, count in enumerate(scenario.factors):
        stratum = (stratum * count + baseline[..., place].astype(np.int64)) % scenario.strata
    return stratum


def balance_groups(scenario: Scenario, arrival: Arrival) -> Ints:
    """(R, G) the rows of the balance's memory that each trial's participant belongs to."""
    if scenario.rules.balancing is None:
        return arrival.stratum[:, None]
    whole_trial = np.zeros((len(arrival.stratum), 1), np.int64)
    if arrival.baseline is None or not scenario.factors:
        return whole_trial
    first_rows = np.cumsum((1, *scenario.factors[:-1]))
    return np.hstack([whole_trial, first_rows + arrival.baseline[:, : len(scenario.factors)].astype(np.int64)])


def empty_memories(scenario: Scenario, replicates: int) -> Memory:
    m = len(scenario.population.arms)
    if scenario.rules.balancing is None:
        return np.zeros((replicates, scenario.strata, m), np.int64)
    return np.zeros((replicates, 1 + sum(scenario.factors), m))


class Sums:
    """The sums of stats.evidence for R trials. The replicate axis is stored last, where NumPy is fastest."""

    def __init__(self, m: int, replicates: int, *, with_time: bool) -> None:
        self._with_time = with_time
        self._store = np.zeros((3, FEATURE_COUNT if with_time else 1, m + 1, m, replicates))
        plane = (m + 1) * m * replicates
        self._first_cell = np.arange(0, self._store.size, plane)[:, None] + np.arange(replicates)
        self.array = self._store.T

    def add(self, step: Enrolment) -> None:
        m, replicates = self._store.shape[-2:]
        y = step.outcome * step.seen
        terms = np.array([step.seen, y, y * y])[:, None]
        if self._with_time:
            terms = terms * features(np.array([step.t])).T
        treatment = np.where(step.left_out, m, step.treatment)
        index = self._first_cell + (treatment * m + step.arm) * replicates
        np.add.at(self._store.reshape(-1), index.ravel(), terms.ravel())


class _Knowledge:
    """What the policy knows: the outcomes that had arrived by the last refresh, and its belief about them."""

    def __init__(self, scenario: Scenario, replicates: int) -> None:
        self._scenario = scenario
        self._sums = Sums(len(scenario.population.arms), replicates, with_time=scenario.rules.policy.uses_time)
        self._awaited: deque[Enrolment] = deque()
        self._open_arms = scenario.open_arms(1)
        self._belief: Any = None
        self._fitted_for: list[bool] | None = None

    def expect(self, step: Enrolment) -> None:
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


def enrol(scenario: Scenario, replicates: int, people: Iterable[Arrival]) -> Iterator[Enrolment]:
    """Assign each arrival in turn. No trial stops early: stopping rules are judged on the way by the caller."""
    rules, population = scenario.rules, scenario.population
    m = len(population.arms)
    origin = population.itt_means.mean()
    knowledge = _Knowledge(scenario, replicates)
    assigned = np.zeros((replicates, m), np.int64, order="F")
    memories = empty_memories(scenario, replicates)
    trials = np.arange(replicates)[:, None]

    for t, arrival in enumerate(people, 1):
        turn = BalanceInput(t, scenario.open_arms(t), arrival.arm_uniform, arrival.balance_uniform)
        knowledge.advance(turn)
        target = rules.target(knowledge.belief, assigned, t, turn.open_arms)
        balance = rules.balance(t)
        if balance.remembers:
            groups = balance_groups(scenario, arrival)
            allocation = allocate(target, balance, memories[trials, groups], turn)
            memories[trials, groups] = allocation.memory
        else:
            allocation = allocate(target, balance, memories[:, :0], turn)
        assigned = assigned + allocation.drawn

        treatment, outcome = population.respond(arrival.participants, allocation.arm)
        cell = arrival.participants.types * m + allocation.arm
        step = Enrolment(
            t=t,
            arm=allocation.arm,
            treatment=treatment,
            outcome=outcome - origin,
            seen=arrival.seen & ~population.lost.take(cell),
            left_out=scenario.left_out.take(cell),
            probabilities=allocation.probabilities,
            target=target,
            assigned=assigned,
            baseline=arrival.baseline,
        )
        knowledge.expect(step)
        yield step
