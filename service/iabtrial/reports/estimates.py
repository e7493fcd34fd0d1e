"""Estimates as labelled rows of text and numbers, for the terminal, the forest plot and pages alike."""

from dataclasses import dataclass, replace
from math import floor, log10, sqrt

from iabtrial.results.document import UNBOUNDED, Analysis, Contrast, Interval, TextbookEstimate, ValidEstimate
from iabtrial.stats.inference import one_look_quantile

MEANINGS = {
    "Effect": "The effect of taking the treatment, valid under adaptive allocation and drift.",
    "Adaptive ITT": "The effect of being assigned the arm, valid under adaptive allocation and drift.",
    "ITT": "Intention to treat: the plain difference in means by arm assigned. It assumes a fixed allocation.",
    "Textbook 2SLS": "Two-stage least squares. It assumes a fixed allocation and a strong instrument.",
    "As-treated": "The difference in means by treatment taken. It is not randomised, and may well be confounded.",
}
UNADJUSTED = {
    "Unadjusted effect": "The effect, with no adjustment for baseline columns. It is there for comparison.",
    "Unadjusted ITT": "Likewise for the effect of being assigned the arm, valid under adaptive allocation and drift.",
}
INTERVALS = (
    "A 95% interval holds for one look fixed in advance. An anytime interval holds however often you look, "
    "so it is the one to quote at an interim look or after stopping early."
)
PLANNED_INTERVALS = (
    "These figures use all the data as they stand, and decide nothing. A 95% interval holds for one look fixed in "
    "advance, and an anytime interval however often you look."
)


@dataclass(frozen=True)
class Row:
    label: str
    estimate: float | None
    interval: Interval
    anytime: Interval | None
    reason: str | None
    decimals: int = 0

    @property
    def cells(self) -> tuple[str, str, str]:
        """The estimate and its two intervals as text."""
        if self.estimate is None:
            return "not estimable", "", ""

        def number(value: float) -> str:
            return format(value, f"z,.{self.decimals}f" if self.decimals < 9 else "z.3g").replace("-", "−")

        def span(low: float | None, high: float | None) -> str:
            return "unbounded" if low is None or high is None else f"{number(low)} to {number(high)}"

        return number(self.estimate), span(*self.interval), span(*self.anytime) if self.anytime else ""


def _row(label: str, result: ValidEstimate | TextbookEstimate) -> Row:
    if isinstance(result, ValidEstimate):
        return Row(label, result.estimate, result.interval, result.anytime_interval, result.reason)
    if result.estimate is None or not result.se:
        return Row(label, result.estimate, UNBOUNDED, None, result.reason)
    half = sqrt(one_look_quantile()) * result.se
    return Row(label, result.estimate, (result.estimate - half, result.estimate + half), None, None)


def rows(analysis: Analysis, contrast: Contrast) -> list[Row]:
    """One contrast's estimates. Adaptive ITT is left out under a fixed allocation, where it repeats ITT."""
    results: list[ValidEstimate | TextbookEstimate]
    results = [contrast.effect, contrast.adaptive_itt, contrast.itt, contrast.tsls, contrast.as_treated]
    shown = meanings(analysis)
    found = [_row(label, result) for label, result in zip(MEANINGS, results, strict=True) if label in shown]
    if analysis.unadjusted is not None:
        plain = next(each for each in analysis.unadjusted.contrasts if each.arm == contrast.arm)
        found += map(_row, UNADJUSTED, (plain.effect, plain.adaptive_itt))
    # Show three figures of the narrowest interval's width.
    widths = [high - low for low, high in (row.interval for row in found) if low is not None and high is not None]
    size = min(widths) if widths else max(abs(row.estimate or 0) for row in found)
    return [replace(row, decimals=max(0, 2 - floor(log10(size or 1)))) for row in found]


def intervals_note(analysis: Analysis) -> str:
    return INTERVALS if analysis.plan is None else PLANNED_INTERVALS


def meanings(analysis: Analysis) -> dict[str, str]:
    """What each label of `rows` stands for."""
    shown = {label: text for label, text in MEANINGS.items() if analysis.adaptive or label != "Adaptive ITT"}
    if analysis.plan is None:
        shown["Effect"] += " This is the main result."
    if analysis.unadjusted is not None:
        shown |= UNADJUSTED
    return shown
