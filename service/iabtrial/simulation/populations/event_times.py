"""A population whose outcome is the time to an event."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from iabtrial.errors import InvalidInput
from iabtrial.simulation.populations.base import Course, Population
from iabtrial.simulation.populations.file import EventFile, FollowUp
from iabtrial.stats.data import Floats, Ints

_HALVINGS = 7
_GRID = np.linspace(0, 1, 2**_HALVINGS + 1)
"""Shares of the horizon. Between them, the chance of having had the event rises in a straight line."""


class EventPopulation(Population):
    """Each treatment has a curve. A type's risk, and drift, add the same to every curve, so no effect depends on them.

    Its mean outcomes are the true values of the measure: the restricted mean, or the share event-free.
    """

    file_type = EventFile
    file: EventFile
    follow_up: FollowUp
    sort = "event_times"
    uniform_count = 3

    def __init__(self, name: str, document: object) -> None:
        super().__init__(name, document)
        self.follow_up = self.file.follow_up
        self._had_event = np.array([1 - _curve(shares) for shares in self.file.event_free])
        """(m, grid) the chance of having had the event on each treatment."""
        self._common = np.append(0, np.diff(self._had_event).min(axis=0).cumsum())
        """(grid,) the part of it that every treatment has."""
        self._risks = self._by_type([each.risk for each in self.file.types])
        self._check_risks()

    def _check_risks(self) -> None:
        swing = abs(self.file.drift) / 2
        lowest, highest = self._risks.min() - swing, self._risks.max() + swing
        if lowest < -1 or self._had_event[:, -1].max() + highest * self._common[-1] > 1:
            raise InvalidInput(
                f"Population {self.name}: With its drift, risk runs from {lowest:g} to {highest:g}, which takes the "
                "chance of an event below 0 or above 1. Give smaller risks or less drift."
            )

    def with_effects(self, effects: Sequence[float]) -> Self:
        """Each active treatment has the control's hazard, times whatever gives it this effect."""
        control = self.file.event_free[0]
        ratios = [self._hazard_ratio(effect) for effect in effects]
        return self.changed(event_free=[control, *([share**ratio for share in control] for ratio in ratios)])

    def _hazard_ratio(self, effect: float) -> float:
        if effect == 0:
            return 1.0
        control = 1 - self._had_event[0]
        wanted = self._measure(control) + effect
        low, high = 0.0, 50.0
        for _ in range(60):
            middle = (low + high) / 2
            if self._measure(control**middle) > wanted:
                low = middle
            else:
                high = middle
        return high

    def _with_outcomes_in(self, order: Sequence[int]) -> dict[str, Any]:
        return self.file.model_dump() | {"event_free": [self.file.event_free[arm] for arm in order]}

    @property
    def outcome(self) -> dict[str, Any]:
        return super().outcome | self.follow_up.model_dump(include={"horizon", "unit", "measure"}, exclude_none=True)

    def for_outcome(self, settings: dict[str, Any]) -> Self:
        """With the trial's measure and unit, once their horizons are known to agree."""
        horizon = self.follow_up.horizon
        unit = self.follow_up.unit or settings["unit"]
        if (settings["horizon"], settings["unit"]) != (horizon, unit):
            raise InvalidInput(
                f"The trial's horizon is {settings['horizon']:g} {settings['unit']}, but that of population "
                f"{self.name} is {horizon:g} {unit}. Give both the same."
            )
        return self.with_follow_up(measure=settings["measure"], unit=unit)

    def draw_noise(self, types: Ints, uniforms: Floats, t: Ints, n: int) -> Floats:
        """(..., 4) the quantile of the event's time, the extra risk, when follow-up ends, and when that is reported."""
        for_event, for_loss, for_report = uniforms
        follow_up = self.follow_up
        risk = self._risks[types] + self.file.drift * ((t - 0.5) / n - 0.5)
        followed_for = np.full(types.shape, follow_up.horizon)
        if follow_up.lost:
            lost_at = follow_up.horizon * np.log1p(-for_loss) / np.log1p(-follow_up.lost)
            followed_for = np.minimum(followed_for, lost_at)
        last_report = follow_up.horizon + 2 * follow_up.report_delay * for_report
        return np.stack([for_event, risk, followed_for, last_report], axis=-1)

    def respond(self, types: Ints, noise: Floats, arm: Ints | int) -> Course:
        """The outcome is the time to the event, to loss or to the horizon. Only an event is reported at once."""
        quantile, risk, followed_for, last_report = np.moveaxis(noise, -1, 0).copy()
        horizon = self.follow_up.horizon
        treatment = self.takes[types, arm]
        event_at = horizon * self._share_of_horizon(treatment, risk, quantile)
        time = np.minimum(event_at, followed_for * ~self.lost[types, arm])
        event = event_at == time
        settled = event | (time >= horizon) | self.follow_up.lost_are_marked
        return Course(treatment, time, event, settled, np.where(event, time, last_report))

    def _share_of_horizon(self, treatment: Ints, risk: Floats, uniform: Floats) -> Floats:
        """Where the chance of having had the event reaches `uniform`, by bisection. Infinite if it never does."""

        row = treatment * len(_GRID)

        def chance(point: Ints) -> Floats:
            return np.asarray(self._had_event.take(row + point) + risk * self._common.take(point))

        point = np.zeros(uniform.shape, np.int64)
        for power in reversed(range(_HALVINGS)):
            point += 2**power * (chance(point + 2**power) <= uniform)
        below, above = chance(point), chance(point + 1)
        happens = uniform < above
        within = (uniform - below) / np.where(happens, above - below, 1)
        return np.where(happens, (point + within) / 2**_HALVINGS, np.inf)

    def _measure(self, event_free: Floats) -> Floats:
        """The measure, for curves on the grid."""
        if self.follow_up.measure == "event_free":
            return event_free[..., -1]
        return np.asarray(self.follow_up.horizon * np.trapezoid(event_free, _GRID))

    @cached_property
    def type_means(self) -> Floats:
        return np.array([self._measure(1 - self._had_event - risk * self._common) for risk in self._risks])

    def rough_variances(self) -> Floats:
        """Those of the pseudo-values, taken to be the same in every arm."""
        event_free = 1 - self._had_event.mean(axis=0)
        mean = self._measure(event_free)
        mean_square = mean
        if self.follow_up.measure == "restricted_mean":
            mean_square = self._measure(2 * _GRID * self.follow_up.horizon * event_free)
        variance = np.maximum(mean_square - mean**2, 0) / (1 - self.follow_up.lost / 2)
        return np.full(len(self.arms), variance)


def _curve(shares: Sequence[float]) -> Floats:
    """The share event-free on the grid, with a constant hazard between the given points."""
    points = np.linspace(0, 1, len(shares) + 1)
    return np.asarray(np.exp(np.interp(_GRID, points, np.log([1, *shares]))))
