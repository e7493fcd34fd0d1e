"""Run R group-sequential trials side by side, with the analyses that the service would take."""

from dataclasses import dataclass

import numpy as np

from iabtrial.simulation.engine.calendar import Calendar
from iabtrial.simulation.engine.estimates import InterimEstimator
from iabtrial.simulation.engine.scenario import Scenario
from iabtrial.simulation.engine.stages import Assignments
from iabtrial.stats.data import Bools, Floats, Ints
from iabtrial.stats.plan.harm import crosses_harm_boundary
from iabtrial.stats.plan.look import DECISIONS, Verdicts, take_look
from iabtrial.stats.plan.target import optimal_target


@dataclass(frozen=True)
class SimulatedAnalysis:
    """An analysis that some of the trials took. Every array has a row for each of them."""

    trials: Ints
    number: int
    """Its place in `Plan.schedule`, from 0. The final analysis has the last place, however many came before."""
    moments: Floats
    outcomes: Ints
    """Its size, as the kind of outcome counts it."""
    enrolled: Ints
    """Those awaiting an outcome included."""
    estimate: Floats
    """Of each treatment against the control."""
    verdicts: Verdicts
    harmful: Bools
    """Whether each treatment is below the harm boundary."""


class GroupSequentialTrials:
    """Each trial goes on to efficacy or to its final analysis. Futility and harm do not bind, so it passes them."""

    def __init__(self, scenario: Scenario, assignments: Assignments) -> None:
        self.scenario = scenario
        self.plan = scenario.required_plan
        self.assignments = assignments
        self.calendar = Calendar(scenario, assignments)
        self.estimates = InterimEstimator(scenario, assignments, self.calendar)
        self.analyses: list[SimulatedAnalysis] = []
        m, replicates = self.plan.arms, len(assignments.assigned)
        self._running = np.ones(replicates, bool)
        self._interim_analyses = np.zeros(replicates, np.int64)
        self._open_arms = np.ones((replicates, m), bool)
        self._ratio = np.full((replicates, m), 1 / m)

    def run(self) -> None:
        calendar, sizes, n = self.calendar, self.plan.interim_counts, self.scenario.participants
        for number, size in enumerate(sizes):
            trials = np.flatnonzero(self._running)
            due_at = self._enrol_until_due(trials, size)
            # A report that leaves nobody pending brings the final analysis instead.
            is_interim = due_at < calendar.settled_at(trials)
            self._analyse(trials[is_interim], due_at[is_interim], size, sizes[:number], final=False)

        self.enrol(np.flatnonzero(self._running), n)
        for count in np.unique(self._interim_analyses[self._running]):
            trials = np.flatnonzero(self._running & (self._interim_analyses == count))
            self._analyse(trials, calendar.last_report(trials), n, sizes[:count], final=True)

    def _enrol_until_due(self, trials: Ints, size: int) -> Floats:
        """When the analysis of this size is due, or infinity if never. Everyone who enters by then is enrolled.

        Whose reports count can depend on their arms, so enrolling them can put the analysis off, and more then enter.
        """
        if not self.calendar.is_in_order:
            # The calendar cannot foresee their early reports.
            self.enrol(trials, size)
        while True:
            due_at = self.calendar.due_at(size, trials)
            entered = self.calendar.entered_by(due_at)
            if (entered <= self.calendar.enrolled[trials]).all():
                return due_at
            self.enrol(trials, entered)

    def enrol(self, trials: Ints, count: Ints | int) -> None:
        """Bring these trials up to this many participants, at their latest ratio."""
        stop = np.zeros_like(self.calendar.enrolled)
        stop[trials] = count
        self.assignments.assign_until(stop, self._ratio, self._open_arms)
        self.calendar.enrol_until(stop)

    def _analyse(self, trials: Ints, moments: Floats, size: int, earlier: tuple[int, ...], *, final: bool) -> None:
        if not len(trials):
            return
        plan, timing = self.plan, self.scenario.kind.timing
        reach = timing.reach(size, self.scenario.participants)
        bases, itt = self.estimates.at(trials, moments, reach)
        (fit, counts), *kept_in = bases
        distinct, position = np.unique(counts.sum(axis=(1, 2)), return_inverse=True)
        outcomes = np.array([timing.size(reach, int(count)) for count in distinct])[position]
        verdicts = take_look(
            plan,
            fit,
            counts,
            outcomes=outcomes,
            earlier=earlier,
            open_arms=self._open_arms[trials],
            final=final,
            must_also_hold=kept_in,
        )
        number = len(plan.interim_counts) if final else len(earlier)
        enrolled, estimate = self.calendar.enrolled[trials], fit.estimate[:, : plan.arms - 1]
        harmful = np.zeros(estimate.shape, bool)
        if itt is not None:
            harmful = crosses_harm_boundary(plan, itt, outcomes=outcomes, earlier=earlier, final=final)
        self.analyses.append(
            SimulatedAnalysis(trials, number, moments, outcomes, enrolled, estimate, verdicts, harmful)
        )
        if final:
            return

        self._interim_analyses[trials] += 1
        self._running[trials] = verdicts.decision != DECISIONS.index("efficacy")
        self._open_arms[trials] &= ~verdicts.drop
        self.assignments.start_new_blocks(trials[verdicts.drop.any(axis=1)])
        if self.scenario.rules.policy.follows_looks:
            self._ratio[trials] = optimal_target(plan, fit, counts, self._open_arms[trials])
