"""A population whose outcome is the time to an event."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from iabtrial.errors import InvalidInput
from iabtrial.simulation.populations.base import Population
from iabtrial.simulation.populations.event_file import EventPopulationFile
from iabtrial.stats.data import Bools, Floats, Ints
from iabtrial.stats.survival import Horizon
from iabtrial.values import parse

_HALVINGS = 7
_GRID = np.linspace(0, 1, 2**_HALVINGS + 1)
"""Shares of the horizon. Between them, the chance of having had the event rises in a straight line."""

UNIFORMS = 3
"""How many uniform numbers settle one participant's follow-up: for the event, for loss and for the report."""


@dataclass(frozen=True)
class Course:
    """What happens to some participants. Arrays have one shape, and times run from each one's own entry."""

    treatment: Ints
    time: Floats
    """To the event, to loss or to the horizon, whichever comes first."""
    event: Bools
    reported_after: Floats
    """When the trial learns of it."""


class EventPopulation(Population):
    """Each treatment has a curve. A type's risk, and drift, add the same to every curve, so no effect depends on them.

    As a `Population`, its means are the true figures of the measure, so truth and regret need nothing new.
    """

    def __init__(self, name: str, document: object) -> None:
        try:
            self.events = events = parse(EventPopulationFile, document)
        except InvalidInput as error:
            raise InvalidInput(f"Population {name}: {error.message}", field=error.field) from None
        self.follow_up = events.follow_up
        self.horizon = Horizon(events.follow_up.horizon, events.follow_up.measure)
        self._had_event = np.array([1 - _curve(shares) for shares in events.event_free])
        """(m, grid) the chance of having had the event on each treatment."""
        self._common = np.append(0, np.diff(self._had_event).min(axis=0).cumsum())
        """(grid,) the part of it that every treatment has."""
        self._risks = np.array([kind.risk for kind in events.types if kind.share or kind.final_share])
        super().__init__(name, self._as_means())
        self._check_risks()

    def _figure(self, event_free: Floats) -> Floats:
        """The measure, for curves on the grid."""
        if self.horizon.measure == "event_free":
            return event_free[..., -1]
        return np.asarray(self.horizon.time * np.trapezoid(event_free, _GRID))

    def _as_means(self) -> dict[str, Any]:
        types = []
        for kind in self.events.types:
            means = self._figure(1 - self._had_event - kind.risk * self._common)
            types.append(kind.model_dump(exclude={"risk"}) | {"means": means.tolist()})
        noise = {"kind": "normal", "sd": self._rough_sd()}
        return {"description": self.events.description, "arms": self.events.arms, "noise": noise, "types": types}

    def _rough_sd(self) -> float:
        """Of the pseudo-values. Only the first guess at a size uses it."""
        event_free = 1 - self._had_event.mean(axis=0)
        mean = self._figure(event_free)
        mean_square = mean
        if self.horizon.measure == "restricted_mean":
            mean_square = self._figure(2 * _GRID * self.horizon.time * event_free)
        return float(np.sqrt(np.maximum(mean_square - mean**2, 0) / (1 - self.follow_up.lost / 2)))

    def _check_risks(self) -> None:
        swing = abs(self.events.drift) / 2
        lowest, highest = self._risks.min() - swing, self._risks.max() + swing
        if lowest < -1 or self._had_event[:, -1].max() + highest * self._common[-1] > 1:
            raise InvalidInput(
                f"Population {self.name}: With its drift, risk runs from {lowest:g} to {highest:g}, which takes the "
                "chance of an event below 0 or above 1. Give smaller risks or less drift."
            )

    @property
    def outcome(self) -> dict[str, Any]:
        settings = self.follow_up.model_dump(include={"horizon", "unit", "measure"}, exclude_none=True)
        return {"kind": "time_to_event"} | settings

    def _changed(self, **fields: object) -> "EventPopulation":
        return EventPopulation(self.name, self.events.model_dump() | fields)

    def with_follow_up(self, **fields: object) -> "EventPopulation":
        return self._changed(follow_up=self.follow_up.model_dump() | fields)

    def with_drift(self, drift: float) -> "EventPopulation":
        return self._changed(drift=drift)

    def with_effects(self, effects: Sequence[float]) -> "EventPopulation":
        """Each active treatment has the control's hazard, times whatever gives it this effect."""
        control = self.events.event_free[0]
        ratios = [self._hazard_ratio(effect) for effect in effects]
        return self._changed(event_free=[control, *([share**ratio for share in control] for ratio in ratios)])

    def _hazard_ratio(self, effect: float) -> float:
        if effect == 0:
            return 1.0
        control = 1 - self._had_event[0]
        wanted = self._figure(control) + effect
        low, high = 0.0, 50.0
        for _ in range(60):
            middle = (low + high) / 2
            if self._figure(control**middle) > wanted:
                low = middle
            else:
                high = middle
        return high

    def with_arms(self, names: Sequence[str], order: Sequence[int]) -> "EventPopulation":
        renamed = dict(zip(order, names, strict=True))
        types = []
        for kind in self.events.types:
            takes = [renamed[self.file.arm_index(kind.takes[arm])] for arm in order]
            types.append(kind.model_dump() | {"takes": takes})
        return self._changed(arms=list(names), event_free=[self.events.event_free[arm] for arm in order], types=types)

    def entry(self, n: int) -> Floats:
        """(n,) when each participant is enrolled, from the first."""
        return np.arange(n, dtype=float) / self.follow_up.recruitment_rate

    def courses(self, n: int, seed: int) -> list[Course]:
        """For each arm, what would happen to the n participants of one trial, in order of arrival, if assigned it."""
        types = self.sample(n, seed).types
        uniforms = np.random.default_rng([seed, 1]).random((UNIFORMS, n))
        elapsed = (np.arange(n) + 0.5) / n
        return [self.course(types, np.full(n, arm), elapsed, uniforms) for arm in range(len(self.arms))]

    def course(self, types: Ints, arm: Ints, elapsed: Floats, uniforms: Floats) -> Course:
        """`elapsed` runs from 0 to 1 over the planned size, and `uniforms` has a first axis of UNIFORMS."""
        for_event, for_loss, for_report = uniforms
        horizon = self.horizon.time
        treatment = self.takes[types, arm]
        risk = self._risks[types] + self.events.drift * (elapsed - 0.5)
        event_at = horizon * self._share_of_horizon(treatment, risk, for_event)

        time = np.minimum(event_at, horizon)
        if self.follow_up.lost:
            time = np.minimum(time, horizon * np.log1p(-for_loss) / np.log1p(-self.follow_up.lost))
        event = event_at == time
        last_report = horizon + 2 * self.follow_up.report_delay * for_report
        return Course(treatment, time, event, np.where(event, time, last_report))

    def _share_of_horizon(self, treatment: Ints, risk: Floats, uniform: Floats) -> Floats:
        """Where the chance of having had the event reaches `uniform`, by bisection. Infinite if it never does."""

        def chance(point: Ints) -> Floats:
            return np.asarray(self._had_event[treatment, point] + risk * self._common[point])

        point = np.zeros(uniform.shape, np.int64)
        for power in reversed(range(_HALVINGS)):
            point += 2**power * (chance(point + 2**power) <= uniform)
        below, above = chance(point), chance(point + 1)
        happens = uniform < above
        within = (uniform - below) / np.where(happens, above - below, 1)
        return np.where(happens, (point + within) / 2**_HALVINGS, np.inf)


def _curve(shares: Sequence[float]) -> Floats:
    """The share event-free on the grid, with a constant hazard between the given points."""
    points = np.linspace(0, 1, len(shares) + 1)
    return np.asarray(np.exp(np.interp(_GRID, points, np.log([1, *shares]))))
