"""Everyone who could arrive in each of R planned trials, held compactly, since several designs meet them in turn."""

from collections.abc import Iterable

import numpy as np

from iabtrial.simulation.populations import Participants
from iabtrial.simulation.runner import Arrival, Scenario
from iabtrial.stats.data import Ints


class Cohort:
    """Draws go a participant at a time, so what they read is (n, R). Looks go by trial, and read (R, n) arrays."""

    def __init__(self, scenario: Scenario, replicates: int, people: Iterable[Arrival]) -> None:
        self.size = scenario.participants
        self.replicates = replicates
        shape = (self.size, replicates)
        self.arm_uniform = np.empty(shape)
        self.balance_uniform = np.empty(shape)
        self._stratum = np.empty(shape, np.int16)
        self.baseline = np.empty((replicates, self.size, len(scenario.facts)))
        types, noise, seen = np.empty(shape, np.int16), np.empty(shape), np.empty(shape, bool)

        for place, arrival in zip(range(self.size), people, strict=True):
            self.arm_uniform[place] = arrival.arm_uniform
            self.balance_uniform[place] = arrival.balance_uniform
            self._stratum[place] = arrival.stratum
            if arrival.baseline is not None:
                self.baseline[:, place] = arrival.baseline
            types[place] = arrival.participants.types
            noise[place] = arrival.participants.noise
            seen[place] = arrival.seen

        self.types = np.ascontiguousarray(types.T)
        self.noise = np.ascontiguousarray(noise.T)
        self.seen = np.ascontiguousarray(seen.T)
        """Whether each outcome ever arrives."""
        self._outcomes_so_far = None if seen.all() else self.seen.cumsum(axis=1, dtype=np.int32)

    def arrival(self, place: int) -> Arrival:
        return Arrival(
            participants=Participants(self.types[:, place].astype(np.int64), self.noise[:, place]),
            arm_uniform=self.arm_uniform[place],
            balance_uniform=self.balance_uniform[place],
            seen=self.seen[:, place],
            stratum=self._stratum[place].astype(np.int64),
            baseline=self.baseline[:, place] if self.baseline.size else None,
        )

    def participants_for(self, outcomes: int) -> Ints:
        """(R,) how many participants it takes to have this many outcomes, or all of them if that is too few."""
        if self._outcomes_so_far is None:
            return np.full(self.replicates, min(outcomes, self.size))
        too_few = np.count_nonzero(self._outcomes_so_far < outcomes, axis=1)
        needed: Ints = np.minimum(too_few + 1, self.size)
        return needed
