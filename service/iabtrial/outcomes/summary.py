"""What a kind of outcome gives an analysis: its scale, each arm's figures, its own findings, and how they are shown."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from pydantic import Field

from iabtrial.display import Line, StepChart, TextTable
from iabtrial.findings import Finding
from iabtrial.stats.data import Bools, Floats, TrialData
from iabtrial.stats.survival import Measure
from iabtrial.values import Interval, Part, finite


class EffectScale(Part):
    """What an effect is measured in."""

    quantity: str
    """What it is a difference in, such as `the mean outcome, in mmHg`."""
    unit: str | None
    """Of the difference."""
    is_proportion: bool
    """Whether it is between two proportions, so that 0.01 is one percentage point."""
    largest: float | None = None
    """The largest difference that is possible, if the outcome has limits."""

    def within_range(self, estimate: float | None, interval: Interval) -> Interval:
        """The interval without the differences that are impossible, which cannot lower its coverage.

        It still holds its estimate, which a weak instrument can put out of range. An unbounded end stays so.
        """
        low, high = interval
        if self.largest is None or estimate is None:
            return interval
        if low is not None:
            low = max(low, min(-self.largest, estimate))
        if high is not None:
            high = min(high, max(self.largest, estimate))
        return low, high


class SoFar(NamedTuple):
    """What the events that have been reported show of everyone randomised, long before their outcomes are known."""

    values: Floats
    """(n,) on the scale of the effect, or NaN."""
    had_event: Bools


class ArmOutcomes(Part):
    """The recorded outcomes of those assigned one arm, unweighted and unadjusted."""

    arm: str
    n: int
    mean: float | None
    """For a yes/no outcome, the proportion with an event."""
    sd: float | None
    events: int | None
    """For a yes/no outcome."""
    figures: dict[str, float | None] = Field({}, exclude_if=lambda figures: not figures)
    """Any others that the kind of outcome has. Left out when there are none."""

    @classmethod
    def of(cls, arm: str, values: Floats, *, events: int | None = None, **figures: float | None) -> Self:
        n = len(values)
        mean = finite(values.mean()) if n else None
        sd = finite(values.std(ddof=1)) if n > 1 else None
        return cls(arm=arm, n=n, mean=mean, sd=sd, events=events, figures=figures)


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
    unweighted: dict[Measure, Figure] = Field({}, exclude_if=lambda figures: not figures)
    """The same two figures with no weights, if the ratio changed. Drift can bias a comparison of these."""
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


class Summary(NamedTuple):
    """Each arm's outcomes, as the analysis document holds them in `outcome.arms` and `survival`."""

    arms: list[ArmOutcomes]
    survival: Survival | None = None


class KindFindings(NamedTuple):
    """What a kind of outcome adds to the findings that every analysis has."""

    warnings: Sequence[Finding] = ()
    replaced_warnings: Sequence[str] = ()
    """The codes of general warnings that do not apply to it."""
    not_estimable: Finding | None = None
    """Why `analysis_values` gave no numbers, if it gave none."""
    assumptions: Sequence[str] = ()
    interim_rules: Sequence[str] = ()
    """What a reader needs to know of its `timing`."""


class DisplayContext(NamedTuple):
    unit: str | None
    """Of the recorded values."""
    decimals: int
    """Those that the effects are shown with."""
    adaptive: bool
    """Whether the allocation ratio changed."""


class SummaryDisplay(NamedTuple):
    """A summary as the Results page, the report and the terminal show it."""

    tables: list[TextTable]
    chart: StepChart | None = None
    textbook_notes: Sequence[str] = ()
    """Shown with the textbook estimates."""


def values_by_arm(data: TrialData) -> dict[str, Floats]:
    """The recorded outcomes of those in ITT, by arm assigned. An arm may have none."""
    known = data.counted & ~np.isnan(data.outcome)
    return {arm: data.outcome[known & (data.assigned == index)] for index, arm in enumerate(data.arms)}


def ratio_changed(data: TrialData) -> bool:
    """Whether the target allocation ratio was ever different from the first participant's."""
    return data.probabilities is not None and bool((data.probabilities != data.probabilities[:1]).any())


def arm_table(summary: Summary, context: DisplayContext, columns: dict[str, list[str]], note: str = "") -> TextTable:
    """A line for each arm: its count of outcomes, and then `columns`, which has each heading's cells in arm order."""
    notes = [note, "Everyone with an outcome, whatever they took, with no adjustment."]
    if context.adaptive:
        notes.append("The allocation ratio changed, so do not subtract these figures: the estimates allow for that.")
    by_arm = zip(summary.arms, *columns.values(), strict=True)
    lines = [Line(arm.arm, [f"{arm.n:,}", *cells]) for arm, *cells in by_arm]
    return TextTable("Outcome by arm", ["Arm assigned", "With an outcome", *columns], lines, " ".join(notes).strip())
