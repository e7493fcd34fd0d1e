"""Estimates as labelled rows of text and numbers, for the terminal, the forest plot and pages alike."""

from dataclasses import dataclass
from itertools import chain
from math import sqrt
from typing import Literal

from iabtrial.display import NOT_ESTIMABLE, Line, TextTable, decimals_for, interval_text, number, p_text, with_unit
from iabtrial.findings import Finding
from iabtrial.outcomes import KINDS
from iabtrial.results.document import UNBOUNDED, Analysis, Contrast, TextbookEstimate, ValidEstimate
from iabtrial.results.sentences import paragraph
from iabtrial.stats.inference import one_look_quantile
from iabtrial.values import Interval

_TEXTBOOK_NOTE = (
    "Textbook ITT is the difference in means by arm assigned, and assumes a fixed allocation. "
    "Textbook 2SLS (two-stage least squares) assumes a strong instrument too. "
    "As-treated compares people by the treatment that they took. It is not randomised, and may well be confounded."
)


def precision(analysis: Analysis) -> int:
    """The decimals of every figure on the effect's scale: enough for three figures of the narrowest interval."""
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
    intervals: list[Interval]
    """The confidence interval, and then any confidence sequence."""
    cause: Finding | None = None
    p_value: float | None = None
    is_effect: bool = False
    is_unadjusted: bool = False

    def cells(self, decimals: int) -> list[str]:
        if self.estimate is None:
            return [NOT_ESTIMABLE, *("" for _ in self.intervals), ""]
        first, *others = (interval_text(each, decimals) for each in self.intervals)
        return [number(self.estimate, decimals), first, p_text(self.p_value), *others]


def effect_label(analysis: Analysis) -> str:
    return "Effect (CACE)" if len(analysis.arms) == 2 else "Effect"


def rows(analysis: Analysis, contrast: Contrast) -> list[EstimateRow]:
    """The effect and ITT, with the main one first, and then the same unadjusted."""
    pairs = [[_valid(effect_label(analysis), contrast.effect, is_effect=True), _valid("ITT", contrast.adaptive_itt)]]
    if analysis.unadjusted is not None:
        plain = next(each for each in analysis.unadjusted.contrasts if each.arm == contrast.arm)
        effect = _valid("Unadjusted effect", plain.effect, is_unadjusted=True)
        pairs.append([effect, _valid("Unadjusted ITT", plain.adaptive_itt, is_unadjusted=True)])
    if analysis.plan is not None and analysis.plan.estimand == "itt":
        pairs = [pair[::-1] for pair in pairs]
    return [row for pair in pairs for row in pair]


def _valid(label: str, result: ValidEstimate, **flags: bool) -> EstimateRow:
    intervals = [result.interval, result.anytime_interval]
    return EstimateRow(label, result.estimate, intervals, result.cause, result.p_value, **flags)


def textbook_rows(analysis: Analysis, contrast: Contrast) -> list[EstimateRow]:
    results = {"Textbook ITT": contrast.itt, "Textbook 2SLS": contrast.tsls, "As-treated": contrast.as_treated}
    return [
        EstimateRow(label, each.estimate, [_wald_interval(analysis, each)], each.cause, each.p_value)
        for label, each in results.items()
    ]


def _wald_interval(analysis: Analysis, result: TextbookEstimate) -> Interval:
    if result.estimate is None or not result.se:
        return UNBOUNDED
    half_width = sqrt(one_look_quantile()) * result.se
    return analysis.scale.within_range(result.estimate, (result.estimate - half_width, result.estimate + half_width))


def estimate_tables(analysis: Analysis) -> tuple[TextTable, TextTable]:
    """The main estimates, and the textbook ones. Their notes explain whatever is absent, unless a warning has."""
    main = [rows(analysis, contrast) for contrast in analysis.contrasts]
    textbook = [textbook_rows(analysis, contrast) for contrast in analysis.contrasts]
    warned = [each.effect.cause for each in analysis.contrasts if each.effect.estimate is None]
    main_causes = _new_causes(main, [*warned, *analysis.warnings])
    textbook_causes = _new_causes(textbook, [*warned, *main_causes])

    header = ["Analysis", difference_heading(analysis), "95% confidence interval", "Two-sided p"]
    main_note = f"{paragraph(main_causes)} {_main_note(analysis)}".strip()
    textbook_note = f"{paragraph(textbook_causes)} {_TEXTBOOK_NOTE}".strip()
    return (
        TextTable("Estimates", [*header, "95% confidence sequence"], _lines(analysis, main, "main"), main_note),
        TextTable("Textbook estimates", header, _lines(analysis, textbook, ""), textbook_note),
    )


def _main_note(analysis: Analysis) -> str:
    note = "“Effect” is the effect of treatment received"
    if len(analysis.arms) == 2:
        note += ", or complier average causal effect"
    note += (
        ". “ITT” (intention to treat) is the effect of being assigned the arm. Both are randomised comparisons, and "
        "hold under adaptive allocation and drift. A confidence interval and its p-value hold for one analysis fixed "
        "in advance, and a confidence sequence however often the data are analysed."
    )
    if analysis.plan is None:
        note += (
            " The effect is the main result. At an interim analysis, or after a stop, quote its confidence sequence."
        )
    return f"{note} The sequences are tuned to a planned sample size of {analysis.planned_size:,}."


def _new_causes(groups: list[list[EstimateRow]], known: list[Finding | None]) -> list[Finding]:
    causes = []
    for row in chain(*groups):
        if row.cause is not None and row.cause not in known and row.cause not in causes:
            causes.append(row.cause)
    return causes


def _lines(analysis: Analysis, groups: list[list[EstimateRow]], first_style: Literal["", "main"]) -> list[Line]:
    decimals = precision(analysis)
    lines = []
    for contrast, (first, *others) in zip(analysis.contrasts, groups, strict=True):
        lines.append(Line(versus(contrast.arm, analysis.control)))
        lines.append(Line(first.label, first.cells(decimals), first_style))
        lines += [Line(row.label, row.cells(decimals)) for row in others]
    return lines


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
            lines.append(Line(f"{each.rule.capitalize()}, at {confidence_text(each.confidence)}"))
        cells = [NOT_ESTIMABLE if each.estimate is None else number(each.estimate, decimals)]
        cells.append(interval_text(each.interval, decimals))
        if has_left_out:
            cells.append(interval_text(each.kept_in_interval or UNBOUNDED, decimals))
        lines.append(Line(versus(each.arm, each.against), cells))
    header = ["Effect of taking", difference_heading(analysis), "Confidence sequence"]
    note = "Each confidence sequence is at the level that gives its rule the stated type I error rate."
    if has_left_out:
        header.append("With everyone kept in")
        note += " A rule must also be met with everyone who has an outcome kept in the estimate."
    return TextTable("What the rules compare", header, lines, note, shows_title=True)


def confidence_text(level: float) -> str:
    """A confidence level as a percentage, with enough decimals to tell it from 100%."""
    percent = 100 * level
    return f"{round(percent, decimals_for(100 - percent) - 1):.12g}%"
