"""The estimates of R simulated trials at an analysis, from the service's own estimators."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from iabtrial.simulation.engine.calendar import Calendar
from iabtrial.simulation.engine.scenario import Scenario
from iabtrial.simulation.engine.stages import Assignments, in_parts
from iabtrial.stats import inference
from iabtrial.stats.adjustment import Adjustment
from iabtrial.stats.baseline import Column
from iabtrial.stats.data import Bools, Floats, Ints, TrialData
from iabtrial.stats.inference import Contrasts
from iabtrial.stats.inference.intervals import Variance
from iabtrial.stats.inference.moments import instrument
from iabtrial.stats.safeguards import Basis


class MomentSums:
    """The running sums of R trials: all that an unadjusted estimate needs."""

    def __init__(self, m: int, replicates: int) -> None:
        self.moments = np.zeros((replicates, m, inference.moment_count(m), 3))
        self.counts = np.zeros((replicates, m, m))
        """By arm assigned and treatment taken."""

    def add(self, trials: Ints | slice, responses: tuple[Ints, Ints, Floats], target: Floats, counted: Bools) -> None:
        """(trials, k) arms, treatments and outcomes, with (trials, k, m) targets, or (trials, m) if they are shared."""
        seen = None if counted.all() else counted
        cells = inference.cell_sums(target.shape[-1], *responses, seen)
        self.counts[trials] += cells[..., 0]
        if target.ndim == 2:
            is_shared = (target == target[0]).all()
            self.moments[trials] += inference.cell_moments(cells, target[:1] if is_shared else target)
        else:
            self.moments[trials] += inference.block_moments(*responses, target, seen)

    def basis(self, trials: Ints | slice = slice(None)) -> Basis:
        return Basis(inference.contrasts(self.moments[trials]), self.counts[trials])


class InterimEstimator:
    """Those of a group-sequential design: of its estimand and, if anyone can be left out, with everyone kept in."""

    def __init__(self, scenario: Scenario, assignments: Assignments, calendar: Calendar) -> None:
        self._scenario = scenario
        self._assignments = assignments
        self._calendar = calendar
        self._m = len(scenario.population.arms)
        self._treatment = assignments.arm if scenario.required_plan.estimand == "itt" else calendar.treatment
        self._members = [calendar.in_estimand]
        """For each estimate, (R, n) whom it includes once they have a value."""
        if scenario.left_out.any():
            self._members.append(calendar.has_outcome)
        self._are_running = calendar.is_in_order and scenario.kind.is_analysed_as_recorded
        """Whether an analysis can add to the sums of the one before."""
        self._values = calendar.outcome if self._are_running else np.full(calendar.outcome.shape, np.nan)
        """(R, n) what the estimator takes."""
        self._sums = [MomentSums(self._m, len(calendar.enrolled)) for _ in self._members]
        self._summed = np.zeros_like(calendar.enrolled)

    def at(self, trials: Ints, moments: Floats, reach: int) -> list[Basis]:
        """From what these trials know, at these moments, of their first `reach` participants."""
        calendar = self._calendar
        stop = np.zeros_like(self._summed)
        stop[trials] = np.minimum(calendar.entered_by(moments - self._scenario.delay), reach)
        members = self._members
        if not self._are_running:
            self._find_values(trials, moments, stop)
            members = [each & ~np.isnan(self._values) for each in members]
            self._sums = [MomentSums(self._m, len(stop)) for _ in members]
            self._summed[:] = 0

        for part, window, within, target in self._assignments.in_stages(self._summed, stop):
            responses = self._responses(part, window)
            for sums, included in zip(self._sums, members, strict=True):
                sums.add(part, responses, target, included[part, window] & within)
        self._summed[trials] = stop[trials]
        if not self._scenario.adjusted:
            return [sums.basis(trials) for sums in self._sums]
        fits = self._adjusted(members, stop)
        return [Basis(fit, sums.counts[trials]) for fit, sums in zip(fits, self._sums, strict=True)]

    def _responses(self, trials: Ints, window: slice) -> tuple[Ints, Ints, Floats]:
        """(trials, window) the arm, the treatment as the estimand has it, and the value."""
        part = trials, window
        return self._assignments.arm[part], self._treatment[part], self._values[part] - self._scenario.origin

    def _find_values(self, trials: Ints, moments: Floats, stop: Ints) -> None:
        """Ask the kind of outcome, a trial at a time. As in the service, it sees those who went off protocol too."""
        calendar, kind, arms = self._calendar, self._scenario.kind, self._scenario.population.arms
        targets = np.empty((len(stop), stop.max(), self._m))
        for part, window, within, target in self._assignments.in_stages(0, stop):
            by_place = target.reshape(len(part), -1, self._m)
            targets[part, window] = np.where(within[..., None], by_place, targets[part, window])

        covered = trials, slice(stop.max())
        is_known = calendar.has_outcome[covered] & (calendar.reported_at[covered] <= moments[:, None])
        outcomes = np.where(is_known, calendar.outcome[covered], np.nan)
        assigned = self._assignments.arm[covered].astype(np.int64)
        for trial, n, arm, outcome in zip(trials.tolist(), stop[trials].tolist(), assigned, outcomes, strict=True):
            own = trial, slice(n)
            treatment, event = calendar.treatment[own], calendar.event[own]
            data = TrialData(arms, arm[:n], treatment, outcome[:n], targets[own], event=event)
            self._values[own] = kind.analysis_values(data)

    def _adjusted(self, members: Sequence[Bools], stop: Ints) -> list[Contrasts]:
        """Adjusted estimates need every row, since residuals do not come from running sums."""
        scenario, baseline = self._scenario, self._assignments.people.baseline
        instruments = self._instruments(stop)
        fits: list[list[Contrasts]] = [[] for _ in members]
        for trials, window, within in in_parts(np.zeros_like(stop), stop, most=30_000):
            _, treatment, values = self._responses(trials, window)
            w = instruments[:, trials, window]
            columns = [
                Column("", baseline[trials, window, place], tuple(variable.levels or ()) or None)
                for place, variable in enumerate(scenario.baseline)
            ]
            for parts, included in zip(fits, members, strict=True):
                counted = included[trials, window] & within
                adjustment = Adjustment(columns, counted & w.any(axis=0), scenario.participants)
                outcome, everyone = np.where(counted, values, 0), counted.sum(axis=1)
                parts.append(inference.adjusted_contrasts(adjustment, list(w), treatment, outcome, everyone=everyone))
        return list(map(_joined, fits))

    def _instruments(self, stop: Ints) -> Floats:
        """(m − 1, R, n) W, without the control's coordinate."""
        m = self._m
        w = np.zeros((m - 1, len(stop), stop.max()))
        for trials, window, within, target in self._assignments.in_stages(0, stop):
            arm = self._assignments.arm[trials, window]
            if target.ndim == 3:
                own = instrument(arm.ravel(), target.reshape(-1, m)).T.reshape(m, *arm.shape)
            else:
                by_arm = instrument(np.tile(np.arange(m), len(trials)), np.repeat(target, m, axis=0))
                own = by_arm.T.take(np.arange(len(trials))[:, None] * m + arm, axis=1)
            w[:, trials, window] += own[1:] * within
        return w


def _joined(fits: Sequence[Contrasts]) -> Contrasts:
    joined: dict[str, Any] = {}
    for field in fields(Contrasts):
        parts = [getattr(fit, field.name) for fit in fits]
        if isinstance(parts[0], Variance):
            joined[field.name] = Variance(*np.concatenate(parts, axis=1))
        else:
            joined[field.name] = np.concatenate(parts)
    return Contrasts(**joined)
