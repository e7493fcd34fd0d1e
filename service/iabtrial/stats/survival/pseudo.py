"""Pseudo-values: one number for each participant, censored or not, that the estimator can take as an outcome."""

from collections.abc import Container
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from iabtrial.stats.data import Bools, Floats, Ints, TrialData
from iabtrial.stats.plan import Plan
from iabtrial.stats.survival.curves import kaplan_meier

Measure = Literal["restricted_mean", "event_free"]
MEASURES: tuple[Measure, ...] = ("restricted_mean", "event_free")


@dataclass(frozen=True)
class Horizon:
    """What is compared: the mean event-free time up to `time`, or the share event-free then."""

    time: float
    measure: Measure = "restricted_mean"

    def applied_to(self, plan: Plan) -> Plan:
        """The plan with its guard for rare events, which a test against a margin needs as a yes/no outcome's does."""
        return replace(plan, rests_on_events=True, event_size=self.time if self.measure == "restricted_mean" else 1.0)


class Followed:
    """The participants who have any follow-up, other than those assigned in error."""

    def __init__(self, data: TrialData) -> None:
        if data.event is None:
            raise ValueError("A time to an event needs TrialData.event.")
        self.rows: Ints = np.flatnonzero(data.counted & ~np.isnan(data.outcome))
        self.arm = data.assigned[self.rows]
        self.time = data.outcome[self.rows]
        self.event = data.event[self.rows]
        self.target: Floats | None = None if data.probabilities is None else data.probabilities[self.rows]
        self._arms_waiting = set(data.assigned[data.pending].tolist())

    def short_arms(self, horizon: Horizon) -> list[int]:
        return short_arms(self.arm, self.time, self.event, horizon, self._arms_waiting)


def pseudo_values(time: Floats, event: Bools, horizon: Horizon, weight: Floats | None = None) -> Floats:
    """(n,) θ + (Σw)·∂θ/∂wᵢ, where θ is the group's Kaplan–Meier figure: the infinitesimal jackknife, in one sort.

    With d events among r at risk at the time t, ∂θ/∂wᵢ = −Σₜ aₜ·(i's event at t − i at risk at t × d/r) / (r − d),
    over the times up to the horizon. aₜ is what an event at t forfeits: the area under the curve from t to the horizon,
    or the curve's height at the horizon.

    Their weighted mean is θ, and without weights their spread gives Greenwood's standard error. When nobody is censored
    before the horizon, each is the participant's own time, cut at the horizon, or their own 0 or 1.
    """
    curve = kaplan_meier(time, event, weight)
    if horizon.measure == "restricted_mean":
        figure = curve.restricted_mean(horizon.time)
        forfeit = curve.area_after(horizon.time)
    else:
        figure = float(curve.event_free_at(horizon.time))
        forfeit = np.where(curve.times <= horizon.time, figure, 0.0)

    survivors = curve.at_risk - curve.events
    # Where the curve falls to zero there is nothing left to forfeit.
    cost_of_event = forfeit / np.where(survivors > 0, survivors, np.inf)
    expected_cost = np.cumsum(cost_of_event * curve.events / curve.at_risk)
    influence = expected_cost[curve.place] - event * cost_of_event[curve.place]
    values: Floats = figure + curve.at_risk[0] * influence
    return values


def pseudo_values_by_arm(arm: Ints, time: Floats, event: Bools, horizon: Horizon, target: Floats | None) -> Floats:
    """(n,) pseudo-values made within each assigned arm, from (n, m) targets, or None for a fixed allocation.

    A censored participant's value borrows from the rest of their arm. When the ratio moves, one arm holds more early
    recruits than another, and drift would pass through that borrowing into the contrast. Weighting each participant by
    1 / (their arm's target) gives every arm's curve the same mix of early and late recruits.
    """
    weight = arm_weights(arm, target)
    values = np.empty(len(arm))
    for each in np.flatnonzero(np.bincount(arm)):
        members = np.flatnonzero(arm == each)
        values[members] = pseudo_values(time[members], event[members], horizon, weight[members])
    return values


def arm_weights(arm: Ints, target: Floats | None) -> Floats:
    if target is None:
        return np.ones(len(arm))
    chance = target[np.arange(len(arm)), arm]
    # A file may give an assignment no chance at all. The estimator gives it no weight either.
    return 1 / np.where(chance > 0, chance, 1.0)


def short_arms(arm: Ints, time: Floats, event: Bools, horizon: Horizon, waiting: Container[int] = ()) -> list[int]:
    """The arms that have a curve, but not as far as the horizon. `waiting` are the arms with anyone pending.

    A curve is known to the horizon if someone was followed that long, or if it has fallen to zero. Events are reported
    first, so while an arm has follow-up still to come, a curve at zero shows nothing.
    """
    short = []
    reaches = np.bincount(arm, time >= horizon.time) > 0
    for each in np.flatnonzero((np.bincount(arm) > 0) & ~reaches).tolist():
        own_times, own_events = time[arm == each], event[arm == each]
        falls_to_zero = own_events[own_times == own_times.max()].all()
        if each in waiting or not falls_to_zero:
            short.append(each)
    return short
