"""When follow-up for a time to an event is complete, and when an interim analysis of it is due."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from iabtrial.stats.data import Bools, Floats, Ints, TrialData
from iabtrial.stats.plan import Plan
from iabtrial.stats.plan.timing import InterimTiming, Standing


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
        """Never, since a time so far counts as an outcome."""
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
        """One for each cohort that has had its time."""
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
