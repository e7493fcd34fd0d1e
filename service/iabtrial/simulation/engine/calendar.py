"""When the participants of R group-sequential trials enter, what each reports, and when.

Times run from the first entry. An outcome that is known at once, or after a fixed delay, is the case in which reports
come in the order of entry.
"""

from functools import partial
from typing import Any

import numpy as np

from iabtrial.simulation.engine.scenario import Scenario
from iabtrial.simulation.engine.stages import Assignments, in_parts
from iabtrial.stats.data import Bools, Floats, Ints


class Calendar:
    """Its arrays are (R, n). Until someone is enrolled, they stand for a participant who is followed to the end and
    reported without delay. So `due_at` is never too late, and is exact once everyone who enters by then is enrolled.
    """

    def __init__(self, scenario: Scenario, assignments: Assignments) -> None:
        self._scenario = scenario
        self._assignments = assignments
        follow_up = scenario.population.follow_up
        stays = assignments.people.stays
        self.enrolled = np.zeros(len(stays), np.int64)
        """(R,)"""
        self.entry = scenario.population.entry(scenario.participants)
        """(n,)"""
        self.treatment: Ints = np.zeros(stays.shape, np.int8)
        self.outcome = np.zeros(stays.shape)
        self.event = np.zeros(stays.shape, bool)
        self.settled = np.ones(stays.shape, bool)
        self.has_outcome = stays.copy()
        self.in_estimand = stays.copy()
        self.is_in_order = follow_up is None
        """Whether reports come in the order of entry."""
        if follow_up is None:
            self.reported_at = np.broadcast_to(self.entry + scenario.delay, stays.shape)
        else:
            self.outcome[:] = follow_up.horizon
            self.reported_at = np.tile(self.entry + follow_up.horizon, (len(stays), 1))

    def entered_by(self, moments: Floats) -> Ints:
        return np.searchsorted(self.entry, moments, side="right")

    def enrol_until(self, stop: Ints) -> None:
        """Follow each trial's participants up to this number. They must have been assigned."""
        scenario, people = self._scenario, self._assignments.people
        population = scenario.population
        for trials, window, is_new in in_parts(self.enrolled, stop):
            part = trials, window
            write = partial(_write, part, is_new)
            types, arm = people.types[part].astype(np.int64), self._assignments.arm[part]
            course = population.respond(types, people.noise[part], arm)
            write(self.treatment, course.treatment)
            write(self.outcome, scenario.kind.from_population(course.outcome))
            if population.lost.any() or scenario.left_out.any():
                has_outcome = people.stays[part] & ~population.lost[types, arm]
                write(self.has_outcome, has_outcome)
                write(self.in_estimand, has_outcome & ~scenario.left_out[types, arm])
            if not self.is_in_order:
                write(self.event, course.event)
                write(self.settled, course.settled)
                write(self.reported_at, self.entry[window] + course.reported_after)
        self.enrolled = np.maximum(self.enrolled, stop)

    def due_at(self, size: int, trials: Ints) -> Floats:
        """When the interim analysis of this size is due in each of these trials, or infinity if never."""
        timing = self._scenario.kind.timing
        counts = timing.counts_towards(size, informative=self.in_estimand, settled=self.settled, outcome=self.outcome)
        if not self.is_in_order:
            moments = np.where(counts[trials], self.reported_at[trials], np.inf)
            return np.partition(moments, size - 1, axis=1)[:, size - 1]
        moments = np.append(self.reported_at[0], np.inf)
        return moments[_place_of(size, counts[trials])]

    def last_report(self, trials: Ints) -> Floats:
        candidates = slice(-1, None) if self.is_in_order else slice(None)
        moments: Floats = self.reported_at[trials, candidates].max(axis=1)
        return moments

    def settled_at(self, trials: Ints) -> Floats:
        """When nobody is left pending, or infinity if someone who is lost is never marked so."""
        if self.is_in_order:
            return self.last_report(trials)
        return np.where(self.settled[trials].all(axis=1), self.last_report(trials), np.inf)


def _write(part: tuple[Ints, slice], where: Bools, array: np.ndarray, values: Any) -> None:
    array[part] = values if where.all() else np.where(where, values, array[part])


def _place_of(nth: int, marks: Bools) -> Ints:
    """The place of the nth mark in each row, or the row's length if it has fewer."""
    if marks[:, :nth].all():
        return np.full(len(marks), nth - 1)
    shortfall = nth - marks[:, :nth].sum(axis=1, dtype=np.int32)
    most_passed_over = marks.shape[1] - marks.sum(axis=1, dtype=np.int32).min()
    later = marks[:, nth : nth + most_passed_over].cumsum(axis=1, dtype=np.int32)
    place: Ints = nth + np.count_nonzero(later < shortfall[:, None], axis=1) - (shortfall == 0)
    return place
