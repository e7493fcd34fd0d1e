"""When follow-up is complete, and when a plan's look is due. The package's docstring gives the reasons."""

from bisect import bisect_left
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from iabtrial.stats.data import Bools
from iabtrial.stats.plan import Plan


def is_complete(time: float | None, event: bool | None, horizon: float) -> bool:
    """Whether no further follow-up can change this participant's part in the estimate."""
    return bool(event) or is_followed_to(time, horizon)


def is_followed_to(time: float | None, horizon: float) -> bool:
    return time is not None and time >= horizon


class Standing(NamedTuple):
    """What one participant adds to a tally. One who has just been assigned adds nothing."""

    settled: bool = False
    """No longer pending: complete, lost, withdrawn or in error."""
    followed: bool = False
    """Not in error, and `is_followed_to` the horizon."""


def empty_tally(plan: Plan) -> list[int]:
    """For each interim look, at n: the settled among the first n, plus those after them followed to the horizon."""
    return [0] * len(plan.interim_counts)


def tally_after(plan: Plan, tally: Sequence[int], sequence: int, before: Standing, after: Standing) -> list[int]:
    """The tally once participant number `sequence`, counted from 1, has changed. It reads nobody else."""
    looks_without_them = bisect_left(plan.interim_counts, sequence)
    as_a_witness = int(after.followed) - int(before.followed)
    as_a_member = int(after.settled) - int(before.settled)
    earlier = [count + as_a_witness for count in tally[:looks_without_them]]
    later = [count + as_a_member for count in tally[looks_without_them:]]
    return earlier + later


def tally_of(plan: Plan, settled: Bools, followed: Bools) -> list[int]:
    """The same tally, from everyone's standing in order of enrolment."""
    return [int(settled[:size].sum() + followed[size:].sum()) for size in plan.interim_counts]


def due_cohort(plan: Plan, tally: Sequence[int], earlier: Sequence[int]) -> int | None:
    """How many participants, from the first, the interim look that is now due covers. None if none is due."""
    covered = max(earlier, default=0)
    ready = [size for size, count in zip(plan.interim_counts, tally, strict=True) if covered < size <= count]
    return max(ready, default=None)


def mature_cohort(settled: Bools, followed: Bools) -> int:
    """The largest cohort of any size that would be ready for a look."""
    pending_within = np.append(0, np.cumsum(~settled))
    followed_beyond = followed.sum() - np.append(0, np.cumsum(followed))
    return int(np.flatnonzero(pending_within <= followed_beyond).max())
