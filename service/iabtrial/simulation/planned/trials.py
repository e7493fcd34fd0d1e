"""Run R planned trials side by side, with the looks that the service would take."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from iabtrial.simulation.planned.adjusted import adjusted_fit
from iabtrial.simulation.planned.enrolment import Enrolments, Spell
from iabtrial.simulation.populations import Participants
from iabtrial.simulation.runner import Scenario
from iabtrial.simulation.tally import Tally
from iabtrial.stats import inference
from iabtrial.stats.data import Bools, Floats, Ints
from iabtrial.stats.plan import DECISIONS, Verdicts, optimal_target, take_look
from iabtrial.stats.safeguards import Basis

_PARTICIPANTS_AT_ONCE = 30_000
"""Few enough to stay in the processor's cache."""


@dataclass(frozen=True)
class Taken:
    """A look that some of the trials took. Every array has a row for each of them."""

    trials: Ints
    number: int
    """Its place in `Plan.schedule`, from 0. A final look has the last place, however many looks came before."""
    outcomes: Ints
    enrolled: Ints
    """Those awaiting an outcome included."""
    estimate: Floats
    """Of each treatment against the control."""
    look: Verdicts


class PlannedTrials:
    """Each trial goes on to efficacy or to its final look. Futility is advice, so it is noted and passed."""

    def __init__(self, scenario: Scenario, enrolments: Enrolments) -> None:
        plan = scenario.plan
        if plan is None:
            raise ValueError("This scenario has no plan.")
        m, replicates = plan.arms, len(enrolments.assigned)
        self._scenario = scenario
        self.plan = plan
        self._running = np.ones(replicates, bool)
        self._open_arms = np.ones((replicates, m), bool)
        self._ratio = np.full((replicates, m), 1 / m)
        self._counted = np.zeros(replicates, np.int64)
        """How many participants each trial's sums cover."""
        self._main = Tally(m, replicates)
        self._uncounted = {self._main: scenario.population.lost | scenario.left_out}
        """For each tally, the (K, m) types who have no part in it in each arm. A second tally keeps everyone in."""
        if scenario.left_out.any():
            self._uncounted[Tally(m, replicates)] = scenario.population.lost

        self.enrolments = enrolments
        self.looks: list[Taken] = []
        self._run()

    def _run(self) -> None:
        plan, n = self.plan, self._scenario.participants
        for stage, due in enumerate([*plan.interim_counts, plan.size]):
            # The look comes with the outcome of participant `reached`. The last participant's brings the final look.
            reached = self._reach(due)
            enrolled = np.minimum(reached + self._scenario.delay, n)
            for final in (False, True):
                trials = np.flatnonzero(self._running & ((reached == n) == final))
                if len(trials):
                    self._look(trials, plan.interim_counts[:stage], enrolled[trials], final)

    def _reach(self, due: int) -> Ints:
        """(R,) enrol and count until each running trial has this many outcomes, or has run out of participants.

        Who is lost or left out can depend on their arm, so a shortfall is found only on the way, and is then made up.
        """
        n = self._scenario.participants
        ratio = self._ratio if self._scenario.rules.policy.follows_looks else None
        reached = self.enrolments.cohort.participants_for(due)
        while True:
            shortfall = due - self._main.counts.sum(axis=(1, 2)).astype(np.int64)
            reached = np.minimum(np.maximum(reached, self._counted + shortfall), n)
            if not (self._running & (reached > self._counted)).any():
                return self._counted
            enrolled = np.minimum(reached + self._scenario.delay, n)
            self.enrolments.assign_until(enrolled * self._running, ratio, self._open_arms)
            self._count(np.where(self._running, reached, self._counted))

    def _count(self, reached: Ints) -> None:
        """Add each trial's outcomes, up to those of participant `reached`, to its sums."""
        for spell in self.enrolments.spells:
            start = np.maximum(spell.start, self._counted)
            stop = np.minimum(spell.stop, reached)
            trials = np.flatnonzero(start < stop)
            if len(trials):
                for tally in self._uncounted:
                    self._add(tally, spell, trials, start[trials], stop[trials])
        self._counted = reached

    def _add(self, tally: Tally, spell: Spell, trials: Ints, start: Ints, stop: Ints) -> None:
        m = self.plan.arms
        window = slice(start.min(), stop.max())
        place = np.arange(window.start, window.stop)
        counted = self._is_in(tally, trials, window)
        if np.ptp(start) or np.ptp(stop):
            counted &= (start[:, None] <= place) & (place < stop[:, None])

        target_moves = spell.target.ndim == 3
        cells = np.empty((len(trials), m, m, 3))
        at_once = 1 + _PARTICIPANTS_AT_ONCE // len(place)
        for first in range(0, len(trials), at_once):
            part = slice(first, first + at_once)
            responses = self.respond(trials[part], window)
            seen = None if counted[part].all() else counted[part]
            if target_moves:
                tally.add(trials[part], responses, spell.target[trials[part], window], seen)
            else:
                cells[part] = inference.cell_sums(m, *responses, seen)
        if not target_moves:
            tally.add_cells(trials, cells, spell.target[trials])

    def _is_in(self, tally: Tally, trials: Ints, window: slice) -> Bools:
        """(trials, window) whose outcomes belong in the tally."""
        cohort, uncounted = self.enrolments.cohort, self._uncounted[tally]
        is_in: Bools = cohort.seen[trials, window]
        if uncounted.any():
            is_in &= ~uncounted[cohort.types[trials, window], self.enrolments.arm[window].T[trials]]
        return is_in

    def _basis(self, tally: Tally, trials: Ints) -> Basis:
        if not self._scenario.adjusted:
            return tally.basis(trials)
        is_in = partial(self._is_in, tally)
        fit = adjusted_fit(self._scenario, self.enrolments, self.respond, is_in, trials, self._counted[trials])
        return Basis(fit, tally.counts[trials])

    def respond(self, trials: Ints, window: slice) -> tuple[Ints, Ints, Floats]:
        """(trials, window) the arm, the treatment as the estimand has it, and the outcome."""
        cohort, population = self.enrolments.cohort, self._scenario.population
        people = Participants(cohort.types[trials, window].astype(np.int64), cohort.noise[trials, window])
        arm = self.enrolments.arm[window].T[trials].astype(np.int64, order="C")
        treatment, outcome = population.respond(people, arm)
        # Measuring from the population's mean keeps sums of squares accurate.
        outcome -= population.itt_means.mean()
        return arm, arm if self.plan.estimand == "itt" else treatment, outcome

    def _look(self, trials: Ints, earlier: tuple[int, ...], enrolled: Ints, final: bool) -> None:
        plan = self.plan
        (fit, counts), *kept_in = (self._basis(tally, trials) for tally in self._uncounted)
        outcomes = counts.sum(axis=(1, 2)).astype(np.int64)
        open_arms = self._open_arms[trials]
        look = take_look(
            plan,
            fit,
            counts,
            outcomes=outcomes,
            earlier=earlier,
            open_arms=open_arms,
            final=final,
            must_also_hold=kept_in,
        )
        number = len(plan.interim_counts) if final else len(earlier)
        self.looks.append(Taken(trials, number, outcomes, enrolled, fit.estimate[:, : plan.arms - 1], look))

        self._running[trials] = (look.decision != DECISIONS.index("efficacy")) & (not final)
        self._open_arms[trials] &= ~look.drop
        self.enrolments.start_new_blocks(trials[look.drop.any(axis=1)])
        if self._scenario.rules.policy.follows_looks and not final:
            self._ratio[trials] = optimal_target(plan, fit, counts, self._open_arms[trials])
