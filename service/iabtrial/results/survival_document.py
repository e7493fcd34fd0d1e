"""The part of the analysis document that a time to an event adds."""

from iabtrial.stats.survival import Measure
from iabtrial.values import Part


class Figure(Part):
    estimate: float
    se: float


class ArmSurvival(Part):
    """One assigned arm. If the ratio changed, its curve is weighted by 1 / probability. Its counts never are."""

    arm: str
    n: int
    """Participants with any follow-up."""
    events: int
    """Up to the horizon, and on it."""
    censored: int
    """Event-free so far, but followed for less than the horizon."""
    event_free: Figure | None
    """The share at the horizon. Null when follow-up does not reach it."""
    restricted_mean: Figure | None
    times: list[float]
    """The steps of the Kaplan–Meier curve, from 0 to the longest follow-up. A long curve is thinned."""
    curve: list[float]
    """The share event-free from each of `times` on."""
    at_risk: list[int]
    """At each of `risk_times`."""
    at_risk_at_horizon: int


class LogRankTest(Part):
    """By arm assigned, over all follow-up. It takes allocation to have been fixed, and decides nothing."""

    chi_square: float
    degrees_of_freedom: int
    p: float
    observed: list[int]
    """Events, in arm order."""
    expected: list[float]


class Survival(Part):
    horizon: float
    measure: Measure
    """What the contrasts are differences in."""
    arms: list[ArmSurvival]
    risk_times: list[float]
    log_rank: LogRankTest | None
    """Null until an event has happened while two arms were at risk."""
