"""A group-sequential design's analyses as text and as a chart, for the terminal, the DMC report and the console."""

from collections.abc import Sequence
from datetime import datetime
from typing import TYPE_CHECKING

import numpy as np
from markupsafe import Markup

from iabtrial.display import NOT_ESTIMABLE, Line, TextTable, interval_text, number
from iabtrial.domain.trial.look import Look
from iabtrial.findings import quoted
from iabtrial.reports import estimates, final_result
from iabtrial.reports.conduct import day
from iabtrial.reports.drawing import GREY, chart, series_style
from iabtrial.results.document import Analysis, HarmLook, PlanResult, UpcomingLook
from iabtrial.results.sentences import estimand_verb
from iabtrial.stats.data import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DECISIONS = {"continue": "Continue", "efficacy": "Efficacy", "futility": "Futility", "not_shown": "Efficacy not shown"}
_HIGHEST_DRAWN = 5.0
"""The first boundaries can be far above any path, and would flatten the rest."""


def headline(analysis: Analysis, plan: PlanResult) -> str:
    """It never says to continue beside advice about harm."""
    if plan.final is not None:
        return final_result.headline(plan, plan.final)
    if plan.enrolment_ended:
        return "Awaiting the final analysis."
    if plan.decision == "futility":
        return "Stop for futility."
    if analysis.harm is not None and analysis.harm.arms:
        return "Efficacy and futility."
    return "Continue."


def z_text(z: float | None) -> str:
    return number(z, 2)


def name_of(look: Look) -> str:
    return "Final analysis" if look.final else f"Interim analysis {look.number}"


def latest_table(analysis: Analysis, plan: PlanResult) -> TextTable:
    """Each treatment's result at the latest analysis, as it was recorded."""
    latest = plan.looks[-1]
    decimals = estimates.precision(analysis)
    lines = []
    for comparison in latest.comparisons:
        tested = comparison.of(plan.estimand)
        cells = [NOT_ESTIMABLE, ""]
        if tested.estimate is not None:
            interval = analysis.scale.within_range(tested.estimate, tested.interval)
            cells = [number(tested.estimate, decimals), interval_text(interval, decimals)]
        lines.append(Line(estimates.versus(comparison.arm, analysis.control)))
        lines.append(Line(name_of(latest), [f"{latest.outcomes:,}", *cells], "main"))

    note = f"The effect of {estimand_verb(plan.estimand)} each treatment, on the data as they stood then."
    if plan.final is None:
        note += " Quote the repeated confidence interval: it allows for all the analyses and treatments."
    heading = f"{100 * plan.confidence:g}% repeated confidence interval"
    header = ["Data", "Analysed", estimates.difference_heading(analysis), heading]
    return TextTable("The latest analysis", header, lines, note, shows_title=plan.final is not None)


def conditional_power_table(analysis: Analysis, plan: PlanResult) -> TextTable:
    decimals = estimates.precision(analysis)
    lines = []
    for each in plan.conditional_power:
        chances = [_chance(each.under_design), _chance(each.under_trend)]
        lines.append(Line(each.arm, [number(each.design_effect, decimals), *chances]))
    note = (
        "The chance of crossing a later efficacy boundary, given the latest analysis: if the treatment's advantage is "
        "the design's effect, and if it is as estimated. It decides nothing."
    )
    if not plan.conditional_power[0].is_stated:
        note += " The design states no effect, so this takes the one that it has 80% power to find."
    header = ["Treatment", "Design’s effect", "Under that effect", "Under the trend"]
    return TextTable("Conditional power", header, lines, note, shows_title=True)


def _chance(chance: float) -> str:
    if chance < 0.005:
        return "<1%"
    return ">99%" if chance > 0.995 else f"{chance:.0%}"


def history_table(analysis: Analysis, plan: PlanResult, times: Sequence[datetime]) -> TextTable:
    """Every z that an analysis judged, beside its boundaries. A file does not give the `times`."""
    has_left_out = any(look.left_out for look in plan.looks)
    harm_looks = _harm_looks(analysis)
    lines = []
    for look in plan.looks:
        harm = harm_looks.get(look.number)
        when = f" on {day(times[look.number - 1])}" if times else ""
        lines.append(Line(f"{name_of(look)}{when}, at {look.outcomes:,} outcomes: {_finding(look, harm)}"))
        for pair, each in enumerate(look.comparisons):
            figures = [each.z, each.kept_in_z] if has_left_out else [each.z]
            figures += [look.boundary, look.futility_boundary]
            if harm is not None:
                figures += [harm.z[pair], harm.boundary]
            label = f"{each.arm} (closed)" if each.arm in look.closed_arms else each.arm
            lines.append(Line(label, list(map(z_text, figures))))
    note = "z is the evidence that a treatment beats the control and any margin. Below zero, the evidence is against."
    header = ["Treatment", "z"]
    if has_left_out:
        header.append("z, everyone kept in")
        note += " A boundary must also be crossed with everyone who has an outcome kept in the estimate."
    header += ["Efficacy above", "Futile below"]
    if harm_looks:
        header += ["z for harm", "Harm below"]
        note += " Harm is judged on ITT."
    return TextTable("Analyses so far", header, lines, note, shows_title=True)


def _harm_looks(analysis: Analysis) -> dict[int, HarmLook]:
    return {} if analysis.harm is None else {each.number: each for each in analysis.harm.looks}


def _finding(look: Look, harm: HarmLook | None) -> str:
    if harm is None or not harm.crossed:
        return decision(look)
    harmful = f"Harm from {quoted(harm.crossed)}"
    says_only_continue = look.decision == "continue" and not look.dropped
    return harmful if says_only_continue else f"{harmful}. {decision(look)}"


def decision(look: Look) -> str:
    words = _DECISIONS[look.decision]
    return f"{words}; closed {quoted(look.dropped)}" if look.dropped else words


def path_chart(analysis: Analysis, plan: PlanResult) -> Markup:
    """Each treatment's z at each analysis, between the boundaries of those made and those to come."""
    schedule: list[Look | UpcomingLook] = [*plan.looks, *plan.upcoming]
    harm_looks = list(_harm_looks(analysis).values())
    counts = [each.outcomes for each in schedule]
    efficacy = [each.boundary for each in schedule]
    futility = np.array([each.futility_boundary for each in schedule], float)
    harm = np.array([each.boundary for each in harm_looks] + [each.harm_boundary for each in plan.upcoming], float)
    arms = [each.arm for each in plan.looks[0].comparisons]
    paths = np.array([[each.z for each in look.comparisons] for look in plan.looks], float).T
    crossings = [(counts[each.number - 1], each.z[arms.index(arm)]) for each in harm_looks for arm in each.crossed]
    lowest = [0, *paths.ravel(), *futility, *np.maximum(harm, -_HIGHEST_DRAWN), *(z for _, z in crossings)]
    top = np.nanmax([min(max(efficacy), _HIGHEST_DRAWN), efficacy[-1], *paths.ravel()]) + 0.9
    bottom = np.nanmin(np.array(lowest, float)) - 0.9

    def draw(axes: "Axes") -> None:
        def region(boundary: Sequence[float] | Floats, edge: float | Floats, colour: str) -> None:
            axes.fill_between(counts, boundary, edge, color=colour, linewidth=0)
            axes.plot(counts, boundary, color=GREY, linewidth=1, marker="_", markersize=9)

        region(efficacy, max(top, *efficacy), "#e3efe8")
        axes.text(0.95, 0.97, "Efficacy", transform=axes.transAxes, ha="right", va="top", color=GREY)
        if not np.isnan(futility).all():
            region(futility, bottom, "#f7f0dc")
            last = np.flatnonzero(~np.isnan(futility))[-1]
            axes.text(counts[last], min(futility[last], 0) - 0.2, "Futility ", ha="right", va="top", color=GREY)
        if harm_looks:
            region(harm, min(bottom, *harm), "#f3d9d6")
            axes.text(0.95, 0.02, "Harm", transform=axes.transAxes, ha="right", va="bottom", color=GREY)
        axes.axhline(0, color="#bbbbbb", linewidth=0.8)
        # The control has no path, and each arm keeps its colour from chart to chart.
        for index, path in enumerate(paths, start=1):
            axes.plot(counts[: len(path)], path, marker="o", markersize=4, **series_style(index))
        if crossings:
            axes.plot(*zip(*crossings, strict=True), linestyle="", marker="x", markersize=9, color="#b3261e")
        axes.set(xlim=(0, 1.04 * max(*counts, 1)), ylim=(bottom, top), xlabel="Outcomes", ylabel="Evidence (z)")
        axes.locator_params(axis="x", nbins=5, integer=True)
        axes.xaxis.set_major_formatter("{x:,.0f}")

    description = "Each treatment's z at each analysis, against the boundaries. The table gives the same figures."
    return chart(draw, description, height=3.2, legend=arms, first_series=1)
