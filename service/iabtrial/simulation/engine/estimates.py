"""The estimates of R simulated trials at an analysis, from the service's own estimators."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any, NamedTuple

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


class Estimates(NamedTuple):
    bases: list[Basis]
    """Of the design's estimand and then, if anyone can be left out, with everyone kept in."""
    itt: Contrasts | None
    """For the harm boundary, if that is measured."""


class _AnalysisSet(NamedTuple):
    members: Bools
    """(R, n) whom an estimate includes once they have a value."""
    treatment: Ints
    """(R, n) what each counts as having taken."""


class InterimEstimator:
    """The estimates that the analyses of a group-sequential design need."""

    def __init__(self, scenario: Scenario, assignments: Assignments, calendar: Calendar) -> None:
        self._scenario = scenario
        self._assignments = assignments
        self._calendar = calendar
        population, plan = scenario.population, scenario.required_plan
        self._m = len(population.arms)
        treatment = assignments.arm if plan.estimand == "itt" else calendar.treatment
        self._sets = [_AnalysisSet(calendar.in_estimand, treatment)]
        if scenario.left_out.any():
            self._sets.append(_AnalysisSet(calendar.has_outcome, treatment))
        self._basis_count = len(self._sets)
        self._needs_itt = scenario.measures_harm and plan.harm is not None
        # Otherwise the first estimate is that of ITT already.
        if self._needs_itt and plan.estimand != "itt" and not population.compliers.all():
            self._sets.append(_AnalysisSet(calendar.has_outcome, assignments.arm))
        self._are_running = calendar.is_in_order and scenario.kind.is_analysed_as_recorded
        """Whether an analysis can add to the sums of the one before."""
        self._values = calendar.outcome if self._are_running else np.full(calendar.outcome.shape, np.nan)
        """(R, n) what the estimator takes."""
        self._sums = [MomentSums(self._m, len(calendar.enrolled)) for _ in self._sets]
        self._summed = np.zeros_like(calendar.enrolled)

    def at(self, trials: Ints, moments: Floats, reach: int) -> Estimates:
        """From what these trials know, at these moments, of their first `reach` participants."""
        calendar = self._calendar
        stop = np.zeros_like(self._summed)
        stop[trials] = np.minimum(calendar.entered_by(moments - self._scenario.delay), reach)
        sets = self._sets
        if not self._are_running:
            self._find_values(trials, moments, stop)
            sets = [each._replace(members=each.members & ~np.isnan(self._values)) for each in sets]
            self._sums = [MomentSums(self._m, len(stop)) for _ in sets]
            self._summed[:] = 0

        for part, window, within, target in self._assignments.in_stages(self._summed, stop):
            arm, values = self._assignments.arm[part, window], self._centred_values(part, window)
            for sums, (members, treatment) in zip(self._sums, sets, strict=True):
                sums.add(part, (arm, treatment[part, window], values), target, members[part, window] & within)
        self._summed[trials] = stop[trials]
        if self._scenario.adjusted:
            fits = self._adjusted(sets, stop)
            bases = [Basis(fit, sums.counts[trials]) for fit, sums in zip(fits, self._sums, strict=True)]
        else:
            bases = [sums.basis(trials) for sums in self._sums]
        itt = bases.pop() if len(bases) > self._basis_count else bases[0]
        return Estimates(bases, itt.fit if self._needs_itt else None)

    def _centred_values(self, trials: Ints, window: slice) -> Floats:
        return self._values[trials, window] - self._scenario.origin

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

    def _adjusted(self, sets: Sequence[_AnalysisSet], stop: Ints) -> list[Contrasts]:
        """Adjusted estimates need every row, since residuals do not come from running sums."""
        scenario, baseline = self._scenario, self._assignments.people.baseline
        instruments = self._instruments(stop)
        fits: list[list[Contrasts]] = [[] for _ in sets]
        for trials, window, within in in_parts(np.zeros_like(stop), stop, most=30_000):
            values = self._centred_values(trials, window)
            w = instruments[:, trials, window]
            columns = [
                Column("", baseline[trials, window, place], tuple(variable.levels or ()) or None)
                for place, variable in enumerate(scenario.baseline)
            ]
            regressions: dict[bytes, Adjustment] = {}
            for parts, (members, treatment) in zip(fits, sets, strict=True):
                counted = members[trials, window] & within
                key = counted.tobytes()
                if key not in regressions:
                    regressions[key] = Adjustment(columns, counted & w.any(axis=0), scenario.participants)
                taken, outcome, everyone = treatment[trials, window], np.where(counted, values, 0), counted.sum(axis=1)
                parts.append(inference.adjusted_contrasts(regressions[key], list(w), taken, outcome, everyone=everyone))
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
