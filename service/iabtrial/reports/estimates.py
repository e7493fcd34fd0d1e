"""Estimates as labelled rows of text and numbers, for the terminal, the forest plot and pages alike."""

from collections.abc import Callable
from dataclasses import dataclass
from math import sqrt
from typing import Literal

from iabtrial.display import NOT_ESTIMABLE, Line, TextTable, decimals_for, interval_text, number, with_unit
from iabtrial.outcomes import KINDS
from iabtrial.results.document import UNBOUNDED, Analysis, Contrast, TextbookEstimate, ValidEstimate
from iabtrial.stats.inference import one_look_quantile
from iabtrial.values import Interval


def precision(analysis: Analysis) -> int:
    """The decimals of every figure in the outcome's units: enough for three figures of the narrowest interval."""
    valid = [each for contrast in analysis.contrasts for each in (contrast.effect, contrast.adaptive_itt)]
    widths = [high - low for low, high in (each.interval for each in valid) if low is not None and high is not None]
    if widths:
        return decimals_for(min(widths))
    sizes = [each.estimate for each in valid]
    if analysis.outcome is not None and KINDS[analysis.outcome.kind].is_analysed_as_recorded:
        sizes += [arm.sd or arm.mean for arm in analysis.outcome.arms]
    return decimals_for(max(abs(size or 0) for size in sizes))


def difference_heading(analysis: Analysis) -> str:
    if analysis.scale.is_proportion:
        return "Difference in proportion"
    return with_unit("Difference", analysis.scale.unit)


def scale_in_words(analysis: Analysis) -> str:
    """What the differences are in, and which way is better."""
    points = ", so 0.01 is one percentage point" if analysis.scale.is_proportion else ""
    better = "Higher is better." if analysis.higher_is_better else "Lower is better."
    return f"Differences are in {analysis.scale.quantity}{points}. {better}"


@dataclass(frozen=True)
class EstimateRow:
    label: str
    estimate: float | None
    interval: Interval
    anytime: Interval | None
    reason: str | None
    decimals: int

    @property
    def cells(self) -> list[str]:
        """The estimate and its intervals as text."""
        intervals = [self.interval] if self.anytime is None else [self.interval, self.anytime]
        if self.estimate is None:
            return [NOT_ESTIMABLE, *("" for _ in intervals)]
        return [number(self.estimate, self.decimals), *(interval_text(each, self.decimals) for each in intervals)]


def _valid(label: str, result: ValidEstimate, decimals: int) -> EstimateRow:
    return EstimateRow(label, result.estimate, result.interval, result.anytime_interval, result.reason, decimals)


def _textbook(label: str, result: TextbookEstimate, decimals: int) -> EstimateRow:
    if result.estimate is None or not result.se:
        return EstimateRow(label, result.estimate, UNBOUNDED, None, result.reason, decimals)
    half = sqrt(one_look_quantile()) * result.se
    return EstimateRow(label, result.estimate, (result.estimate - half, result.estimate + half), None, None, decimals)


def rows(analysis: Analysis, contrast: Contrast) -> list[EstimateRow]:
    """The effect and ITT, with the main one first, and then the same unadjusted."""
    decimals = precision(analysis)
    pairs = [[_valid("Effect", contrast.effect, decimals), _valid("ITT", contrast.adaptive_itt, decimals)]]
    if analysis.unadjusted is not None:
        plain = next(each for each in analysis.unadjusted.contrasts if each.arm == contrast.arm)
        effect = _valid("Unadjusted effect", plain.effect, decimals)
        pairs.append([effect, _valid("Unadjusted ITT", plain.adaptive_itt, decimals)])
    if analysis.plan is not None and analysis.plan.estimand == "itt":
        pairs = [pair[::-1] for pair in pairs]
    return [row for pair in pairs for row in pair]


def textbook_rows(analysis: Analysis, contrast: Contrast) -> list[EstimateRow]:
    results = {"Textbook ITT": contrast.itt, "Textbook 2SLS": contrast.tsls, "As-treated": contrast.as_treated}
    return [_textbook(label, result, precision(analysis)) for label, result in results.items()]


def main_table(analysis: Analysis) -> TextTable:
    note = (
        "“Effect” is the effect of taking the treatment. “ITT” (intention to treat) is that of being assigned it. "
        "Both hold under adaptive allocation and drift. "
        "A 95% interval holds for one look fixed in advance, and an anytime interval however often you look."
    )
    if analysis.plan is None:
        note += " The effect is the main result. At an interim look, or after a stop, quote its anytime interval."
    note += f" Anytime intervals are tuned to a planned size of {analysis.planned_size:,}."
    header = ["Analysis", difference_heading(analysis), "95% interval", "Anytime interval"]
    lines, reasons = _lines(analysis, rows, first_style="main")
    return TextTable("Estimates", header, lines, " ".join([*reasons, note]))


def textbook_table(analysis: Analysis) -> TextTable:
    note = (
        "Textbook ITT is the difference in means by arm assigned, and assumes a fixed allocation. "
        "Textbook 2SLS (two-stage least squares) assumes a strong instrument too. "
        "As-treated compares people by the treatment that they took. It is not randomised, and may well be confounded."
    )
    lines, reasons = _lines(analysis, textbook_rows, first_style="")
    header = ["Analysis", difference_heading(analysis), "95% interval"]
    return TextTable("Textbook estimates", header, lines, " ".join([*reasons, note]))


def _lines(
    analysis: Analysis, rows_of: Callable[[Analysis, Contrast], list[EstimateRow]], first_style: Literal["", "main"]
) -> tuple[list[Line], list[str]]:
    """A table's lines, and the reasons for what is absent from them."""
    lines, reasons = [], []
    for contrast in analysis.contrasts:
        found = rows_of(analysis, contrast)
        lines.append(Line(versus(contrast.arm, analysis.control)))
        lines.append(Line(found[0].label, found[0].cells, first_style))
        lines += [Line(row.label, row.cells) for row in found[1:]]
        reasons += [row.reason for row in found if row.reason]
    return lines, list(dict.fromkeys(reasons))


def versus(arm: str, other: str) -> str:
    return f"{arm} minus {other}"


def rule_table(analysis: Analysis) -> TextTable:
    """Every comparison that a stopping rule judges."""
    decimals = precision(analysis)
    has_left_out = any(each.kept_in_interval is not None for each in analysis.rule_comparisons)
    lines, heading = [], None
    for each in analysis.rule_comparisons:
        if each.rule != heading:
            heading = each.rule
            lines.append(Line(f"{each.rule.capitalize()}, at {_confidence(each.confidence)}"))
        cells = [NOT_ESTIMABLE if each.estimate is None else number(each.estimate, decimals)]
        cells.append(interval_text(each.interval, decimals))
        if has_left_out:
            cells.append(interval_text(each.kept_in_interval or UNBOUNDED, decimals))
        lines.append(Line(versus(each.arm, each.against), cells))
    header = ["Effect of taking", difference_heading(analysis), "The rule’s interval"]
    note = "These are anytime intervals, at the level that gives each rule its error rate."
    if has_left_out:
        header.append("With everyone kept in")
        note += " A rule must also be met with everyone who has an outcome kept in the estimate."
    return TextTable("What the rules compare", header, lines, note, shows_title=True)


def _confidence(level: float) -> str:
    """As a percentage, with enough decimals to tell it from 100%."""
    percent = 100 * level
    return f"{round(percent, decimals_for(100 - percent) - 1):.12g}%"
