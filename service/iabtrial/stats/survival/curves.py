"""The Kaplan–Meier curve of one group."""

from dataclasses import dataclass

import numpy as np

from iabtrial.stats.data import Bools, Floats, Ints


@dataclass(frozen=True)
class Curve:
    """Arrays have an entry for each distinct time at which someone's follow-up ended, in rising order.

    Someone whose follow-up ends event-free at a time is still at risk for the events at that time.
    """

    times: Floats
    at_risk: Floats
    events: Floats
    event_free: Floats
    """The share event-free just after each time."""
    place: Ints
    """(n,) where each participant's time is in `times`."""

    def event_free_at(self, when: Floats | float) -> Floats:
        """Events at that very time count."""
        steps_passed = np.searchsorted(self.times, when, side="right")
        return np.asarray(np.append(1.0, self.event_free)[steps_passed])

    def area_after(self, horizon: float) -> Floats:
        """The area under the curve from each time to the horizon."""
        edges = np.minimum(np.append(self.times, horizon), horizon)
        strips = self.event_free * np.diff(edges)
        return np.cumsum(strips[::-1])[::-1]

    def restricted_mean(self, horizon: float) -> float:
        """The area under the curve up to the horizon: the mean event-free time, counting none beyond it."""
        before_the_first_step = min(self.times[0], horizon)
        return float(before_the_first_step + self.area_after(horizon)[0])


def kaplan_meier(time: Floats, event: Bools, weight: Floats | None = None) -> Curve:
    """S(t) = Π (1 − events / at risk) over the times up to t. With weights, the counts are sums of weights."""
    if weight is None:
        weight = np.ones(len(time))
    times, place = np.unique(time, return_inverse=True)
    leaving = np.bincount(place, weight).astype(float)
    events = np.bincount(place, weight * event).astype(float)
    at_risk = np.cumsum(leaving[::-1])[::-1]
    event_free = np.asarray(np.cumprod(1 - events / at_risk), float)
    return Curve(times, at_risk, events, event_free, place)
