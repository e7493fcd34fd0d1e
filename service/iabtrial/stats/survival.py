"""Time to an event: Kaplan–Meier curves, pseudo-values, the log-rank test, and the timing of interim analyses.

`TrialData.outcome` holds each participant's time so far, or NaN, and `TrialData.event` says whether it ended in the
event. The analysis turns these into pseudo-values, and from there on treats them as any other outcome. Running sums
cannot hold them, since each depends on the whole arm.
"""

import math
from bisect import bisect_left
from collections.abc import Container, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from iabtrial.stats.data import Bools, Floats, Ints, TrialData
from iabtrial.stats.plan.schedule import Plan
from iabtrial.stats.plan.timing import InterimTiming, Standing

Measure = Literal["restricted_mean", "event_free"]
MEASURES: tuple[Measure, ...] = ("restricted_mean", "event_free")


@dataclass(frozen=True)
class Horizon:
    """What is compared: the mean event-free time up to `time`, or the share event-free then."""

    time: float
    measure: Measure = "restricted_mean"


@dataclass(frozen=True)
class Curve:
    """One group's Kaplan–Meier curve, with an entry for each distinct time at which follow-up ended, in order.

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
        """The curve's height, after any events at that very time."""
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


@dataclass(frozen=True)
class LogRank:
    """The test that every arm has the same hazard. Like any textbook figure, it takes allocation as fixed."""

    observed: Floats
    """(m,) events in each arm, over all follow-up."""
    expected: Floats
    chi_square: float
    degrees_of_freedom: int
    """0 when no event happened while two arms were at risk."""

    @property
    def p(self) -> float | None:
        if not self.degrees_of_freedom:
            return None
        return chi_square_tail(self.chi_square, self.degrees_of_freedom)


def log_rank(m: int, arm: Ints, time: Floats, event: Bools) -> LogRank:
    """The statistic is (O − E)ᵀV⁻(O − E), with the hypergeometric variance V, which allows for ties."""
    event_times, events = np.unique(time[event], return_counts=True)
    at_risk = np.empty((m, len(event_times)))
    for each in range(m):
        own_times = np.sort(time[arm == each])
        at_risk[each] = len(own_times) - np.searchsorted(own_times, event_times)
    everyone = at_risk.sum(axis=0)
    shares = at_risk / everyone

    observed = np.bincount(arm[event], minlength=m).astype(float)
    expected = shares @ events
    spread = events * (everyone - events) / np.maximum(everyone - 1, 1)
    variance = np.diag(shares @ spread) - (shares * spread) @ shares.T

    sizes, directions = np.linalg.eigh(variance)
    kept = sizes > 1e-10 * max(sizes.max(), 1.0)
    excess = (observed - expected) @ directions[:, kept]
    return LogRank(observed, expected, float(np.sum(excess**2 / sizes[kept])), int(kept.sum()))


def chi_square_tail(value: float, degrees: int) -> float:
    """P(χ² > value), by Q(k + 2) = Q(k) + (x/2)^(k/2)·e^(−x/2) / Γ(k/2 + 1)."""
    if value <= 0:
        return 1.0
    half = value / 2
    is_odd = degrees % 2
    tail = math.erfc(math.sqrt(half)) if is_odd else 0.0
    for k in range(is_odd, degrees, 2):
        tail += math.exp(k / 2 * math.log(half) - half - math.lgamma(k / 2 + 1))
    return min(tail, 1.0)


def is_complete(time: float | None, event: bool | None, horizon: float) -> bool:
    """Whether no further follow-up can change this participant's part in the estimate."""
    return bool(event) or _reaches(time, horizon)


def _reaches(time: float | None, horizon: float) -> bool:
    return time is not None and time >= horizon


@dataclass(frozen=True)
class ByCohort(InterimTiming):
    """An interim analysis covers a cohort: the first n enrolled, where n is one of `Plan.interim_counts`.

    Its size is n, and later participants take no part. Events are reported at once and event-free follow-up late, so
    what is known of recent recruits is mostly their events. An analysis of that would be biased, and would overstate
    its information. A cohort that has had the whole horizon has neither fault, and successive cohorts add independent
    participants, as the boundaries assume. Loss to follow-up thins every cohort alike, so it leaves the information
    fraction as it is.

    It is due when those of the cohort who are still pending are no more than the later participants who have been
    followed to the horizon. A later recruit at the horizon shows, with no clock, that the cohort has had its time. So
    people who are lost, and never marked so, delay an analysis but do not block it, and one mistyped time cannot bring
    one on. If several cohorts are ready, the largest makes one analysis.

    The tally has a count for each cohort: its settled members, plus those after it who were followed to the horizon.
    """

    horizon: float

    def size(self, enrolled: int, outcomes: int) -> int:
        return enrolled

    def has_every_outcome(self, plan: Plan, outcomes: int) -> bool:
        """False: a time so far counts as an outcome, so the count cannot show that follow-up is over."""
        return False

    def interim_due(self, plan: Plan, outcomes: int, tally: Sequence[int], earlier: Sequence[int]) -> int | None:
        covered = max(earlier, default=0)
        cohorts = zip(plan.interim_counts, _or_zeros(plan, tally), strict=True)
        return max((size for size, count in cohorts if covered < size <= count), default=None)

    def counts_towards(self, size: int, *, informative: Bools, settled: Bools, outcome: Floats) -> Bools:
        return np.concatenate([settled[..., :size], outcome[..., size:] >= self.horizon], axis=-1)

    def reach(self, size: int, enrolled: int) -> int:
        return min(size, enrolled)

    def covered(self, data: TrialData, size: int) -> TrialData:
        """The first `size` participants. They have had their time, so any who are pending count as lost."""
        cohort = data.first_enrolled(size)
        if cohort.status is None:
            return cohort
        return replace(cohort, status=np.where(cohort.pending, "missing", cohort.status))

    def size_now(self, data: TrialData, earlier: Sequence[int]) -> int:
        return max([self._largest_ready(data), *earlier])

    def occasions(self, plan: Plan, data: TrialData, informative: Ints, *, has_ended: bool) -> list[tuple[int, bool]]:
        """An interim analysis for each cohort that has had its time, and the final one if the trial has ended."""
        ready = self._largest_ready(data)
        found = [(size, False) for size in plan.interim_counts if size <= ready]
        if has_ended:
            found.append((len(data.assigned), True))
        return found

    def tally_after(
        self, plan: Plan, tally: Sequence[int], sequence: int, before: Standing, after: Standing
    ) -> list[int]:
        counts = _or_zeros(plan, tally)
        cohorts_without_them = bisect_left(plan.interim_counts, sequence)
        as_a_witness = int(_reaches(after.outcome, self.horizon)) - int(_reaches(before.outcome, self.horizon))
        as_a_member = int(after.settled) - int(before.settled)
        earlier = [count + as_a_witness for count in counts[:cohorts_without_them]]
        later = [count + as_a_member for count in counts[cohorts_without_them:]]
        return earlier + later

    def tally_of(self, plan: Plan, data: TrialData) -> list[int]:
        settled, followed = ~data.pending, self._followed(data)
        return [int(settled[:size].sum() + followed[size:].sum()) for size in plan.interim_counts]

    def _followed(self, data: TrialData) -> Bools:
        return data.counted & (data.outcome >= self.horizon)

    def _largest_ready(self, data: TrialData) -> int:
        """The largest cohort of any size that would be ready for an analysis."""
        followed = self._followed(data)
        pending_within = np.append(0, np.cumsum(data.pending))
        followed_beyond = followed.sum() - np.append(0, np.cumsum(followed))
        return int(np.flatnonzero(pending_within <= followed_beyond).max())


def _or_zeros(plan: Plan, tally: Sequence[int]) -> Sequence[int]:
    return tally or [0] * len(plan.interim_counts)
