"""What one interim or final analysis found. The ledger and the analysis document hold the same record."""

from iabtrial.stats.plan.look import Decision
from iabtrial.values import Interval, Part


class LookEstimate(Part):
    """Treatment minus control, in the outcome's own units."""

    estimate: float | None
    interval: Interval
    """The repeated confidence interval, which holds at all the analyses together. An unbounded end is null."""


class Comparison(Part):
    """One treatment against the control."""

    arm: str
    z: float | None
    """Of the design's estimand. It is positive where the treatment is ahead of the margin."""
    kept_in_z: float | None
    """The same in a sensitivity analysis that keeps everyone who has an outcome. It too must cross a boundary."""
    effect: LookEstimate
    itt: LookEstimate

    def of(self, estimand: str) -> LookEstimate:
        return self.itt if estimand == "itt" else self.effect


class Look(Part):
    """An interim or final analysis of the data as they stood, with its decision."""

    number: int
    final: bool
    enrolled: int
    outcomes: int
    """How many count towards the estimand."""
    counts: list[list[int]]
    """Outcomes by arm assigned, and then by treatment taken."""
    closed_arms: list[str]
    """The arms that were closed before this analysis."""
    boundary: float
    """The efficacy boundary: a treatment whose z is above this beats the margin."""
    futility_boundary: float | None
    """A treatment whose z is below this is futile. It is non-binding."""
    comparisons: list[Comparison]
    decision: Decision
    winner: str | None
    """The selected treatment."""
    shown: list[str]
    """The treatments whose efficacy is shown."""
    futile: list[str]
    left_out: int
    """How many had an outcome, but were outside the design's estimand."""
    backwards: list[str]
    """The treatments whose first stage points the wrong way."""
    withheld: list[str]
    """The treatments whose z crossed a boundary, but that are `backwards`, or whose `kept_in_z` did not cross it."""
    dropped: list[str]
    """The arms that this analysis closed."""
    target: list[float] | None
    """The allocation ratio from here on, if interim analyses steer the policy."""


class ReviewedLook(Look):
    """An analysis with what else its data give. That is worked out again when needed, so stored trials have it too."""

    harm_boundary: float | None
    harm_z: list[float | None]
    """Each treatment's z of ITT, which is negative where it is worse than the control."""
    standard_errors: list[float | None]
    """Of each treatment's estimate of the design's estimand."""
    harmful: list[str]
    """The treatments that crossed the harm boundary here."""

    @property
    def record(self) -> Look:
        """The part that the ledger holds."""
        return Look(**{name: getattr(self, name) for name in Look.model_fields})
