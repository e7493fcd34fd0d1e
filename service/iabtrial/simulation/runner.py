"""Enrol R simulated trials side by side, through the allocation code that the service runs."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from iabtrial.simulation.populations import Participants, Population
from iabtrial.stats.allocation import Rules, pick
from iabtrial.stats.data import Bools, Floats, Ints
from iabtrial.stats.evidence import FEATURE_COUNT, features
from iabtrial.stats.stopping import StoppingRule

_ARRIVALS_AT_ONCE = 128


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """One design on one population."""

    population: Population
    rules: Rules
    participants: int
    stopping: StoppingRule | None = None
    """None leaves out the interim looks and every measure of intervals and stopping."""
    delay: int = 0
    """How many further participants are assigned before an outcome is known."""
    dropout: float = 0.0
    """The chance that an outcome never arrives."""
    strata: int = 1
    """Equally likely, and unrelated to outcomes. Blocks are drawn within each."""
    close: tuple[int, int] | None = None
    """An arm, and the first assignment for which it is closed."""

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
    size_uniform: Floats
    seen: Bools
    """Whether the outcome ever arrives."""
    stratum: Ints


@dataclass(frozen=True)
class Enrolment:
    """What happened to participant t of each trial."""

    t: int
    arm: Ints
    treatment: Ints
    outcome: Floats
    """Measured from the population's mean, which keeps sums of squares accurate."""
    seen: Bools
    probabilities: Floats
    """(R, m) what the arm was drawn from."""
    target: Floats
    """(R, m) the same, but with the ratio for a block draw."""
    assigned: Ints
    """(R, m) the assignments so far, this one included."""


def arrivals(scenario: Scenario, seed: int, replicates: range) -> Iterator[Arrival]:
    """Each replicate has its own stream, so it meets the same people whatever the policy and its neighbours."""
    streams = [np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(r,))) for r in replicates]
    for start in range(0, scenario.participants, _ARRIVALS_AT_ONCE):
        t = np.arange(start, min(start + _ARRIVALS_AT_ONCE, scenario.participants)) + 1
        drawn = np.empty((len(streams), len(t), 6))
        for stream, out in zip(streams, drawn, strict=True):
            stream.random(out=out)
        kind, noise, arm, size, stays, stratum = np.ascontiguousarray(drawn.T)
        people = scenario.population.participants(kind, noise, t[:, None] / scenario.participants)
        seen, strata = stays >= scenario.dropout, (stratum * scenario.strata).astype(np.int64)
        for i in range(len(t)):
            yield Arrival(people[i], arm[i], size[i], seen[i], strata[i])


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
        index = self._first_cell + (step.treatment * m + step.arm) * replicates
        np.add.at(self._store.reshape(-1), index.ravel(), terms.ravel())


def enrol(scenario: Scenario, replicates: int, people: Iterable[Arrival]) -> Iterator[Enrolment]:
    """Assign each arrival in turn. No trial stops early: stopping rules are judged on the way by the caller."""
    rules, population = scenario.rules, scenario.population
    m, rows = len(population.arms), np.arange(replicates)
    arms = np.arange(m)[:, None]
    origin = population.itt_means.mean()
    sums = Sums(m, replicates, with_time=rules.policy.uses_time)
    assigned = np.zeros((replicates, m), np.int64, order="F")
    places = np.zeros((replicates, scenario.strata, m), np.int64)
    unseen: deque[Enrolment] = deque()
    belief, fitted_for = None, None
    for t, arrival in enumerate(people, 1):
        open_arms = scenario.open_arms(t)
        if rules.refreshes(t):
            fitted_for = None
            while unseen and unseen[0].t + scenario.delay < t:
                sums.add(unseen.popleft())
        if rules.uses_blocks(t):
            left = rules.refill(places[rows, arrival.stratum], t, open_arms, arrival.size_uniform)
            arm = pick(left, arrival.arm_uniform)
            ratio = rules.block_ratio(open_arms)
            probabilities, target = left / left.sum(1, keepdims=True), np.broadcast_to(ratio / ratio.sum(), left.shape)
            left[rows, arm] -= 1
            places[rows, arrival.stratum] = left
        else:
            if fitted_for != open_arms.tolist():
                belief, fitted_for = rules.fit(sums.array, open_arms), open_arms.tolist()
            probabilities = target = rules.probabilities(belief, assigned, t, open_arms)
            arm = pick(probabilities, arrival.arm_uniform)
        assigned = assigned + (arm == arms).T
        treatment, outcome = population.respond(arrival.participants, arm)
        step = Enrolment(t, arm, treatment, outcome - origin, arrival.seen, probabilities, target, assigned)
        unseen.append(step)
        yield step


def assigned_arms(scenario: Scenario, people: Participants, uniforms: Sequence[tuple[float, float]]) -> list[int]:
    """The arms of one trial with given participants and draws, no dropout and one stratum."""
    given = (
        Arrival(people[i : i + 1], np.array([arm]), np.array([size]), np.ones(1, bool), np.zeros(1, np.int64))
        for i, (arm, size) in enumerate(uniforms)
    )
    return [step.arm.item() for step in enrol(scenario, 1, given)]
