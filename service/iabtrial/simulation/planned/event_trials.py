"""Run R planned trials with a time to an event, on a calendar, with the looks that the service would take."""

from collections.abc import Iterator

import numpy as np

from iabtrial.simulation.planned.enrolment import Enrolments
from iabtrial.simulation.planned.trials import Taken
from iabtrial.simulation.populations.event_times import UNIFORMS, Course, EventPopulation
from iabtrial.simulation.runner import Scenario
from iabtrial.stats import inference, survival
from iabtrial.stats.data import Bools, Floats, Ints
from iabtrial.stats.plan import DECISIONS, optimal_target, take_look

_FOLLOW_UP_STREAM = 18
"""Keeps these numbers apart from the replicate's other streams."""


def follow_up_uniforms(seed: int, replicates: range, n: int) -> Floats:
    """(UNIFORMS, R, n)"""
    streams = (
        np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(r, _FOLLOW_UP_STREAM))) for r in replicates
    )
    return np.stack([stream.random((n, UNIFORMS)).T for stream in streams], axis=1)


class EventTrials:
    """Like `PlannedTrials`, each trial goes on to efficacy or to its final look. Times are from the first entry."""

    def __init__(self, scenario: Scenario, enrolments: Enrolments, uniforms: Floats) -> None:
        plan, population = scenario.plan, scenario.population
        if plan is None or not isinstance(population, EventPopulation):
            raise ValueError("This scenario needs a plan and an event-time population.")
        shape = replicates, n = uniforms.shape[1:]
        self.plan = population.horizon.applied_to(plan)
        self.population = population
        self.enrolments = enrolments
        self.looks: list[Taken] = []
        self.taken_at = np.full((replicates, len(plan.interim_counts) + 1), np.nan)
        """The time of each look, by its number."""
        self.entry = population.entry(n)
        self.course = Course(np.zeros(shape, np.int64), np.zeros(shape), np.zeros(shape, bool), np.full(shape, np.inf))
        """Nothing is ever reported of those who have not been enrolled."""

        self._uniforms = uniforms
        self._follows_looks = scenario.rules.policy.follows_looks
        self._running = np.ones(replicates, bool)
        self._open_arms = np.ones((replicates, plan.arms), bool)
        self._ratio = np.full((replicates, plan.arms), 1 / plan.arms)
        self._enrolled = np.zeros(replicates, np.int64)
        self._run()

    def _run(self) -> None:
        counts, n = self.plan.interim_counts, len(self.entry)
        for stage, cohort in enumerate(counts):
            due_at = self._enrol_until_due(cohort)
            trials = np.flatnonzero(self._running & np.isfinite(due_at))
            self._look(trials, cohort, due_at[trials], counts[:stage], final=False)

        self._enrol(np.full(len(self._running), n))
        last_report = (self.entry + self.course.reported_after).max(axis=1)
        looks_taken = np.isfinite(self.taken_at).sum(axis=1)
        for stage in np.unique(looks_taken[self._running]):
            trials = np.flatnonzero(self._running & (looks_taken == stage))
            self._look(trials, n, last_report[trials], counts[:stage], final=True)

    def _enrol_until_due(self, cohort: int) -> Floats:
        """(R,) when the look at this cohort is due, or infinity if never. Everyone who enters before it is enrolled.

        Someone not yet enrolled can bring it forward, but only to a horizon after their entry. So it is safe to enrol
        as far as that, and ask again.
        """
        self._enrol(np.full(len(self._running), cohort))
        while True:
            due_at = self._due_at(cohort)
            soonest_news = np.append(self.entry, np.inf)[self._enrolled] + self.population.horizon.time
            self._enrol(np.searchsorted(self.entry, np.minimum(due_at, soonest_news), side="right"))
            if (due_at <= soonest_news)[self._running].all():
                return due_at

    def _due_at(self, cohort: int) -> Floats:
        """The moment at which `survival.tally_of` reaches the cohort's size: each report that counts adds one."""
        course = self.course
        counts = course.time >= self.population.horizon.time
        counts[:, :cohort] |= course.event[:, :cohort] | self.population.follow_up.lost_are_marked
        reported_at = np.where(counts, self.entry + course.reported_after, np.inf)
        return np.partition(reported_at, cohort - 1, axis=1)[:, cohort - 1]

    def _enrol(self, stop: Ints) -> None:
        stop = np.maximum(stop * self._running, self._enrolled)
        self.enrolments.assign_until(stop, self._ratio if self._follows_looks else None, self._open_arms)
        place = np.arange(len(self.entry))
        new = trial, place = np.nonzero((self._enrolled[:, None] <= place) & (place < stop[:, None]))
        elapsed = (place + 0.5) / len(self.entry)
        arm = self.enrolments.arm[place, trial].astype(np.int64)
        types = self.enrolments.cohort.types[new].astype(np.int64)
        course = self.population.course(types, arm, elapsed, self._uniforms[:, trial, place])
        for name, values in vars(course).items():
            getattr(self.course, name)[new] = values
        self._enrolled = stop

    def _look(self, trials: Ints, cohort: int, when: Floats, earlier: tuple[int, ...], *, final: bool) -> None:
        if not len(trials):
            return
        plan = self.plan
        reported = self.entry[:cohort] + self.course.reported_after[trials, :cohort] <= when[:, None]
        moments, counts = self._sums(trials, reported)
        fit = inference.contrasts(moments)
        outcomes = np.full(len(trials), cohort)
        open_arms = self._open_arms[trials]
        look = take_look(plan, fit, counts, outcomes=outcomes, earlier=earlier, open_arms=open_arms, final=final)
        number = len(plan.interim_counts) if final else len(earlier)
        estimate = fit.estimate[:, : plan.arms - 1]
        self.looks.append(Taken(trials, number, outcomes, self._enrolled[trials], estimate, look))
        self.taken_at[trials, number] = when

        self._running[trials] = (look.decision != DECISIONS.index("efficacy")) & (not final)
        self._open_arms[trials] &= ~look.drop
        self.enrolments.start_new_blocks(trials[look.drop.any(axis=1)])
        if self._follows_looks and not final:
            self._ratio[trials] = optimal_target(plan, fit, counts, self._open_arms[trials])

    def _sums(self, trials: Ints, reported: Bools) -> tuple[Floats, Floats]:
        """The moment sums, and the counts by arm and treatment, of those in the cohort who have been reported."""
        m, cohort = self.plan.arms, reported.shape[1]
        arm = self.enrolments.arm[:cohort].T[trials].astype(np.int64)
        treatment = arm if self.plan.estimand == "itt" else self.course.treatment[trials, :cohort]
        outcome = self._pseudo_values(trials, arm, reported) - self.population.itt_means.mean()
        seen = ~np.isnan(outcome)

        moments = np.zeros((len(trials), m, inference.moment_count(m), 3))
        counts = np.zeros((len(trials), m, m))
        for window, within, target in self._spells(trials, cohort):
            values = arm[:, window], treatment[:, window], outcome[:, window]
            cells = inference.cell_sums(m, *values, seen[:, window] & within)
            moments += inference.cell_moments(cells, target)
            counts += cells[..., 0]
        return moments, counts

    def targets(self, trials: Ints, cohort: int) -> Floats:
        """(trials, cohort, m) what each assignment aimed at."""
        targets = np.zeros((len(trials), cohort, self.plan.arms))
        for window, within, target in self._spells(trials, cohort):
            targets[:, window] += within[..., None] * target[:, None]
        return targets

    def _spells(self, trials: Ints, cohort: int) -> Iterator[tuple[slice, Bools, Floats]]:
        """For each run of assignments with one target: its places, those that each trial has in it, and the target."""
        for spell in self.enrolments.spells:
            start, stop = spell.start[trials], np.minimum(spell.stop[trials], cohort)
            takes_part = start < stop
            if takes_part.any():
                window = slice(start[takes_part].min(), stop[takes_part].max())
                place = np.arange(window.start, window.stop)
                yield window, (start[:, None] <= place) & (place < stop[:, None]), spell.target[trials]

    def _pseudo_values(self, trials: Ints, arm: Ints, reported: Bools) -> Floats:
        """NaN for the unreported, and for a whole trial in which some arm's follow-up falls short of the horizon."""
        targets = self.targets(trials, arm.shape[1])
        values = np.full(arm.shape, np.nan)
        for row, trial in enumerate(trials):
            known = np.flatnonzero(reported[row])
            own = arm[row, known], self.course.time[trial, known], self.course.event[trial, known]
            if not survival.short_arms(*own, self.population.horizon):
                values[row, known] = survival.pseudo_values_by_arm(*own, self.population.horizon, targets[row, known])
        return values


def durations(trials: EventTrials, stop_at_look: Floats, enrolled: Floats) -> dict[str, Floats]:
    """(R,) the time to each trial's conclusion, and to its last entry, from (R, looks) marks of where it stopped."""
    number = stop_at_look.argmax(axis=1)
    return {
        "duration": trials.taken_at[np.arange(len(number)), number],
        "recruitment_time": trials.entry[enrolled.astype(np.int64) - 1],
    }
