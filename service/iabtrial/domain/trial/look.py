"""What one look of a planned trial found. The ledger and the analysis document hold the same record."""

from iabtrial.stats.plan import Decision
from iabtrial.values import Interval, Part


class LookEstimate(Part):
    """Treatment minus control, in the outcome's own units."""

    estimate: float | None
    interval: Interval
    """At the look's boundary, so that it holds at all the plan's looks together. An unbounded end is null."""


class Comparison(Part):
    """One treatment against the control."""

    arm: str
    z: float | None
    """Of the plan's estimand. It is positive where the treatment is ahead of the margin."""
    kept_in_z: float | None
    """The same with everyone who has an outcome kept in. It too must pass a boundary."""
    effect: LookEstimate
    itt: LookEstimate

    def of(self, estimand: str) -> LookEstimate:
        return self.itt if estimand == "itt" else self.effect


class Look(Part):
    """The analysis of the data as they stood, and what the plan made of it."""

    number: int
    final: bool
    enrolled: int
    outcomes: int
    """Those in the plan's estimand."""
    counts: list[list[int]]
    """Outcomes by arm assigned, and then by treatment taken."""
    closed_arms: list[str]
    """Those that were closed before the look."""
    boundary: float
    """A treatment whose z is above this beats the margin."""
    futility_boundary: float | None
    """One whose z is below this is futile."""
    comparisons: list[Comparison]
    decision: Decision
    winner: str | None
    shown: list[str]
    """The treatments that are shown to work."""
    futile: list[str]
    left_out: int
    """How many had an outcome, but were outside the plan's estimand."""
    backwards: list[str]
    """The treatments whose first stage points the wrong way."""
    withheld: list[str]
    """Those whose z passed a boundary, but that are backwards, or did not pass it with everyone kept in."""
    dropped: list[str]
    """The arms that the look closed."""
    target: list[float] | None
    """The allocation ratio from here on, if the policy follows the looks."""
