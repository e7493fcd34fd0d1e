"""The interim looks of a batch of simulated trials, through the analysis and stopping rules that the service runs."""

import numpy as np

from iabtrial.simulation.runner import Enrolment, Scenario
from iabtrial.simulation.tally import Tally
from iabtrial.stats import inference, stopping
from iabtrial.stats.data import Bools, Floats
from iabtrial.stats.safeguards import Basis

_STEPS_AT_ONCE = 20


def covers(interval: tuple[Floats, Floats], truth: Floats) -> Bools:
    """(R, m − 1) whether the interval of each contrast with the control holds its true value."""
    low, high = interval
    against_control = slice(len(truth))
    return (low[:, against_control] <= truth) & (truth <= high[:, against_control])


class Monitor:
    """Follows R trials to their end, and notes where each would first have stopped."""

    def __init__(self, scenario: Scenario, rule: stopping.StoppingRule, replicates: int) -> None:
        m = len(scenario.population.arms)
        self._scenario = scenario
        self.rule = rule
        # The service counts outcomes. Here all replicates look together, when that many are expected.
        self._look_every = round(rule.look_every / (1 - scenario.dropout))
        self._waiting: list[Enrolment] = []

        self.truth = scenario.population.contrasts
        self._main = Tally(m, replicates)
        self._kept_in = Tally(m, replicates) if scenario.left_out.any() else None
        self.covered = np.ones((replicates, m - 1), bool)
        """Whether every anytime interval so far has held the truth."""
        self.met = np.full(replicates, -1)
        """The first rule met, as in stopping.check_safely."""
        self.winner = np.full(replicates, -1)
        self.stopped_at = np.full(replicates, scenario.participants)
        self.estimate = np.full((replicates, m - 1), np.nan)
        """At the stop, or else at the latest look."""

    def add(self, step: Enrolment) -> None:
        look_due = step.t % self._look_every == 0 or step.t == self._scenario.participants
        self._waiting.append(step)
        if look_due or len(self._waiting) == _STEPS_AT_ONCE:
            self._add_waiting()
        if look_due:
            self._look(step.t)

    def bases(self) -> list[Basis]:
        """The effects and, if anyone can be left out of them, the same with everyone kept in."""
        return [tally.basis() for tally in (self._main, self._kept_in) if tally is not None]

    def _add_waiting(self) -> None:
        def stacked(name: str) -> np.ndarray:
            return np.array([getattr(step, name) for step in self._waiting]).swapaxes(0, 1)

        target = stacked("target")
        if (target == target[:, :1]).all():
            target = target[:, 0]
        responses = stacked("arm"), stacked("treatment"), stacked("outcome")
        seen = stacked("seen")
        if self._kept_in is not None:
            self._kept_in.add(slice(None), responses, target, seen)
            seen = seen & ~stacked("left_out")
        self._main.add(slice(None), responses, target, seen)
        self._waiting.clear()

    def _look(self, t: int) -> None:
        """Look at the outcomes of the first t participants. By then, `delay` more have been assigned."""
        scenario, rule = self._scenario, self.rule
        assigned = min(t + scenario.delay, scenario.participants)
        bases = self.bases()
        fit = bases[0].fit

        interval = fit.interval(inference.anytime_quantile(fit.n, rule.planned_size))
        reported = stopping.may_look(rule, fit, assigned) | (t == scenario.participants)
        missed = reported[:, None] & ~covers(interval, self.truth)
        self.covered &= ~missed

        met, winner = stopping.check_safely(rule, bases, assigned=assigned, open_arms=scenario.open_arms(assigned))
        running = self.met < 0
        self.met[running] = met[running]
        self.winner[running] = winner[running]
        self.stopped_at[running & (met >= 0)] = assigned
        self.estimate[running] = fit.estimate[running, : len(self.truth)]
