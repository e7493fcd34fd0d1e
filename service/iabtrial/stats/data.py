"""Array types and limits, and the participant-level data of one trial."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from iabtrial.stats.baseline import Column

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

OFF_PROTOCOL = "off_protocol"
"""The reserved treatment name for none of the trial's treatments. Its index is the number of arms."""

UNKNOWN = -1
"""The index of a treatment that has not been recorded."""

MAX_ARMS = 20

MAX_OUTCOME = 1e15
"""The largest outcome in absolute value. Whole numbers up to here are exact in a double."""


def share(weights: Floats | Bools | Ints) -> Floats:
    """Probabilities in proportion to the weights along the last axis."""
    shares: Floats = weights / weights.sum(axis=-1, keepdims=True)
    return shares


class LookOccasion(NamedTuple):
    """Where a trial stood when an interim or final analysis was made."""

    number: int
    enrolled: int
    outcomes: int
    final: bool
    closed_arms: tuple[str, ...]


class Replaced(NamedTuple):
    """Values that a run of analyses saw for one participant, and that have since changed."""

    row: int
    first_look: int
    last_look: int
    received: int
    outcome: float
    in_error: bool = False
    event: bool = False


class ReplacedBaseline(NamedTuple):
    """A baseline value that a run of analyses saw for one participant, and that has since been corrected."""

    row: int
    first_look: int
    last_look: int
    column: str
    value: float | str | None
    """A number or a level, or None if it was absent."""


@dataclass(frozen=True)
class LookHistory:
    """What each interim or final analysis saw."""

    first_look: Ints
    """(n,) the first analysis that saw each participant's present values, or 0."""
    replaced: tuple[Replaced, ...]
    occasions: tuple[LookOccasion, ...]
    replaced_baseline: tuple[ReplacedBaseline, ...] = ()
    status: Literal["closed", "locked"] | None = None
    """The trial's, once it is one of these."""
    awaits_final: bool = False
    """It is closed, but not on the advice of futility that its latest analysis gave."""


@dataclass(frozen=True)
class TrialData:
    """n participants in enrolment order, on m arms. The first arm is the control."""

    arms: tuple[str, ...]
    assigned: Ints
    """(n,) arm indices."""
    received: Ints
    """(n,) arm indices, m for off protocol, or UNKNOWN."""
    outcome: Floats
    """(n,) NaN where there is none."""
    probabilities: Floats | None = None
    """(n, m) each participant's allocation probabilities, or the ratio for blocks. None means fixed allocation."""
    status: NDArray[np.str_] | None = None
    """(n,) pending, complete, missing, withdrawn or in_error. Rows in error take no part in any estimate."""
    history: LookHistory | None = None
    """From a group-sequential trial's export."""
    is_subgroup: bool = False
    """Whether these are only some rows of such an export, so that its analyses cannot be repeated."""
    event: Bools | None = None
    """(n,) for a time to an event, whether each `outcome` is the time of the event, rather than event-free time."""
    baseline: tuple[Column, ...] = ()
    """The site, stratum factors and covariates. The analysis describes them all, and adjusts for those it is told."""
    baseline_corrections: int = 0
    """How many times a baseline value was added or changed after randomisation."""
    other_columns: tuple[Column, ...] = ()
    """What else a file holds. The analysis only checks whether one of them predicts the arm."""

    @property
    def counted(self) -> Bools:
        """(n,) who was not assigned in error."""
        if self.status is None:
            return np.ones(len(self.assigned), bool)
        return np.asarray(self.status != "in_error")

    @property
    def pending(self) -> Bools:
        """(n,) whose data are still to come. Data with no statuses are taken to be all that there will be."""
        if self.status is None:
            return np.zeros(len(self.assigned), bool)
        return np.asarray(self.status == "pending")

    def first_enrolled(self, count: int) -> Self:
        return replace(
            self,
            assigned=self.assigned[:count],
            received=self.received[:count],
            outcome=self.outcome[:count],
            probabilities=None if self.probabilities is None else self.probabilities[:count],
            status=None if self.status is None else self.status[:count],
            event=None if self.event is None else self.event[:count],
            baseline=tuple(column.at(slice(count)) for column in self.baseline),
            other_columns=(),
        )
