"""A group-sequential design's analyses as text and as a chart, for the terminal, the DMC report and the console."""

from collections.abc import Sequence
from datetime import datetime
from math import nan
from typing import TYPE_CHECKING

from markupsafe import Markup

from iabtrial.display import Line, TextTable, number
from iabtrial.domain.trial.look import Comparison, Look
from iabtrial.findings import quoted
from iabtrial.reports import estimates
from iabtrial.reports.conduct import day
from iabtrial.reports.drawing import GREY, chart, series_style
from iabtrial.results.document import Analysis, PlanResult, UpcomingLook
from iabtrial.results.sentences import estimand_verb

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HEADLINES = {
    "continue": "Continue.",
    "efficacy": "Stop for efficacy.",
    "futility": "Stop for futility.",
    "not_shown": "The trial has ended without showing efficacy.",
}
_DECISIONS = {"continue": "Continue", "efficacy": "Efficacy", "futility": "Futility", "not_shown": "Efficacy not shown"}
_HIGHEST_DRAWN = 5.0
"""The first boundaries can be far above any path, and would flatten the rest."""


def headline(plan: PlanResult) -> str:
    if plan.decision == "efficacy" and plan.looks[-1].final:
        return "The trial has reached its conclusion."
    if plan.enrolment_ended and plan.decision == "continue":
        return "Awaiting the final analysis."
    return _HEADLINES[plan.decision]


def z_text(z: float | None) -> str:
    return number(z, 2)


def name_of(look: Look) -> str:
    return "Final analysis" if look.final else f"Interim analysis {look.number}"


def result_table(analysis: Analysis, plan: PlanResult) -> TextTable:
    """Each treatment's latest result, followed by its present one if the data have moved since a stop."""
    latest = plan.looks[-1]
    decimals = estimates.precision(analysis)

    def cells(outcomes: int, comparison: Comparison) -> list[str]:
        tested = comparison.of(plan.estimand)
        return [f"{outcomes:,}", *estimates.EstimateRow("", tested.estimate, [tested.interval]).cells(decimals)]

    lines = []
    for pair, comparison in enumerate(latest.comparisons):
        lines.append(Line(estimates.versus(comparison.arm, analysis.control)))
        lines.append(Line(name_of(latest), cells(latest.outcomes, comparison), "main"))
        if plan.since_stop is not None:
            lines.append(Line("Now", cells(plan.since_stop.outcomes, plan.since_stop.comparisons[pair])))

    note = (
        f"The effect of {estimand_verb(plan.estimand)} each treatment. Quote the repeated confidence interval: it "
        "allows for all the analyses and treatments."
    )
    if plan.decision == "efficacy" and not latest.final:
        note += " An estimate that stops a trial early tends to overstate the effect."
    if plan.since_stop is not None:
        note += " “Now” includes what has arrived or been corrected since. It does not alter the decision."
    interval = f"{100 * plan.confidence:g}% repeated confidence interval"
    return TextTable("The result", ["Data", "Analysed", estimates.difference_heading(analysis), interval], lines, note)


def history_table(plan: PlanResult, times: Sequence[datetime]) -> TextTable:
    """Every z that an analysis judged, beside its boundaries. A file does not give the `times`."""
    has_left_out = any(look.left_out for look in plan.looks)
    lines = []
    for look in plan.looks:
        when = f" on {day(times[look.number - 1])}" if times else ""
        lines.append(Line(f"{name_of(look)}{when}, at {look.outcomes:,} outcomes: {decision(look)}"))
        for each in look.comparisons:
            judged = [each.z, each.kept_in_z] if has_left_out else [each.z]
            label = f"{each.arm} (closed)" if each.arm in look.closed_arms else each.arm
            lines.append(Line(label, [z_text(z) for z in (*judged, look.boundary, look.futility_boundary)]))
    note = "z is the evidence that a treatment beats the control and any margin. Below zero, the evidence is against."
    judged_headings = ["z"]
    if has_left_out:
        judged_headings.append("z, everyone kept in")
        note += " A boundary must also be crossed with everyone who has an outcome kept in the estimate."
    header = ["Treatment", *judged_headings, "Efficacy above", "Futile below"]
    return TextTable("Analyses so far", header, lines, note, shows_title=True)


def decision(look: Look) -> str:
    words = _DECISIONS[look.decision]
    return f"{words}; closed {quoted(look.dropped)}" if look.dropped else words


def path_chart(plan: PlanResult) -> Markup:
    """Each treatment's z at each analysis, between the boundaries of those made and those to come."""
    schedule: list[Look | UpcomingLook] = [*plan.looks, *plan.upcoming]
    counts = [each.outcomes for each in schedule]
    efficacy = [each.boundary for each in schedule]
    futility = [nan if each.futility_boundary is None else each.futility_boundary for each in schedule]
    arms = [each.arm for each in plan.looks[0].comparisons]
    paths = [[look.comparisons[pair].z for look in plan.looks] for pair in range(len(arms))]
    reached = [z for path in paths for z in path if z is not None]
    futility_values = [each.futility_boundary for each in schedule if each.futility_boundary is not None]
    top = max(min(max(efficacy), _HIGHEST_DRAWN), efficacy[-1], *reached) + 0.9
    bottom = min([0, *reached, *futility_values]) - 0.9

    def draw(axes: "Axes") -> None:
        axes.fill_between(counts, efficacy, max(top, *efficacy), color="#e3efe8", linewidth=0)
        axes.plot(counts, efficacy, color=GREY, linewidth=1, marker="_", markersize=9)
        axes.text(0.95, 0.97, "Efficacy", transform=axes.transAxes, ha="right", va="top", color=GREY)
        if futility_values:
            axes.fill_between(counts, futility, bottom, color="#f6e8e0", linewidth=0)
            axes.plot(counts, futility, color=GREY, linewidth=1, marker="_", markersize=9)
            last_futility = max(each.outcomes for each in schedule if each.futility_boundary is not None)
            axes.text(last_futility, bottom + 0.1, "Futility ", ha="right", va="bottom", color=GREY)
        axes.axhline(0, color="#bbbbbb", linewidth=0.8)
        # The control has no path, and each arm keeps its colour from chart to chart.
        for index, path in enumerate(paths, start=1):
            values = [nan if z is None else z for z in path]
            axes.plot(counts[: len(path)], values, marker="o", markersize=4, **series_style(index))
        axes.set(xlim=(0, 1.04 * max(*counts, 1)), ylim=(bottom, top), xlabel="Outcomes", ylabel="Evidence (z)")
        axes.locator_params(axis="x", nbins=5, integer=True)
        axes.xaxis.set_major_formatter("{x:,.0f}")

    description = "Each treatment's z at each analysis, against the boundaries. The table gives the same figures."
    return chart(draw, description, height=3.2, legend=arms, first_series=1)
