"""A planned trial's looks as text and as a chart, for the terminal, the committee report and the console."""

from collections.abc import Sequence
from math import floor, log10, nan
from typing import TYPE_CHECKING, NamedTuple

from markupsafe import Markup

from iabtrial.domain.look import Comparison, Look
from iabtrial.reports.drawing import chart, series_style
from iabtrial.reports.estimates import Row
from iabtrial.results.document import PlanResult, UpcomingLook
from iabtrial.results.phrases import quoted

if TYPE_CHECKING:
    from matplotlib.axes import Axes

HEADLINES = {
    "continue": "Continue.",
    "efficacy": "Stop for efficacy.",
    "futility": "Stop for futility.",
    "not_shown": "The trial has ended without showing an effect.",
}
_DECISIONS = {"continue": "Continue", "efficacy": "Efficacy", "futility": "Futility", "not_shown": "Not shown"}
_HIGHEST_DRAWN = 5.0
"""The first boundaries can be far above any path, and would flatten the rest."""
_GREY = "#555555"


class Result(NamedTuple):
    """One treatment against the control, at a look or since."""

    arm: str
    when: str
    outcomes: str
    estimate: str
    interval: str
    z: str


def headline(plan: PlanResult) -> str:
    if plan.decision == "efficacy" and plan.looks[-1].final:
        return "The trial has reached its conclusion."
    if plan.enrolment_ended and plan.decision == "continue":
        return "Awaiting the final look."
    return HEADLINES[plan.decision]


def interval_heading(plan: PlanResult) -> str:
    return f"{100 * plan.confidence:g}% plan interval"


def z_text(z: float | None) -> str:
    return "none" if z is None else f"{z:z.2f}".replace("-", "−")


def results(plan: PlanResult) -> list[Result]:
    """Each treatment's result at the latest look, followed by its present one if the data have moved since a stop."""
    if not plan.looks:
        return []
    latest = plan.looks[-1]
    occasions = [("Final look" if latest.final else f"Look {latest.number}", latest.outcomes, latest.comparisons)]
    if plan.since_stop is not None:
        occasions.append(("Now", plan.since_stop.outcomes, plan.since_stop.comparisons))
    decimals = _decimals(plan, latest.comparisons)
    found = []
    for pair in range(len(latest.comparisons)):
        for when, outcomes, comparisons in occasions:
            comparison = comparisons[pair]
            tested = comparison.of(plan.estimand)
            estimate, interval, _ = Row("", tested.estimate, tested.interval, None, None, decimals).cells
            found.append(Result(comparison.arm, when, f"{outcomes:,}", estimate, interval, z_text(comparison.z)))
    return found


def _decimals(plan: PlanResult, comparisons: Sequence[Comparison]) -> int:
    """Enough for three figures of the narrowest interval's width."""
    tested = [each.of(plan.estimand) for each in comparisons]
    widths = [high - low for low, high in (each.interval for each in tested) if low is not None and high is not None]
    size = min(widths) if widths else max(abs(each.estimate or 0) for each in tested)
    return max(0, 2 - floor(log10(size or 1)))


def decision(look: Look) -> str:
    words = _DECISIONS[look.decision]
    return f"{words}; closed {quoted(look.dropped)}" if look.dropped else words


def path_chart(plan: PlanResult) -> Markup:
    """Each treatment's z at each look, between the boundaries of the looks taken and those to come."""
    schedule: list[Look | UpcomingLook] = [*plan.looks, *plan.upcoming]
    counts = [each.outcomes for each in schedule]
    efficacy = [each.boundary for each in schedule]
    futility = [nan if each.futility_boundary is None else each.futility_boundary for each in schedule]
    arms = [each.arm for each in plan.looks[0].comparisons]
    paths = [[look.comparisons[pair].z for look in plan.looks] for pair in range(len(arms))]
    reached = [z for path in paths for z in path if z is not None]
    advised = [each.futility_boundary for each in schedule if each.futility_boundary is not None]
    top = max(min(max(efficacy), _HIGHEST_DRAWN), efficacy[-1], *reached) + 0.9
    bottom = min([0, *reached, *advised]) - 0.9

    def draw(axes: "Axes") -> None:
        axes.fill_between(counts, efficacy, max(top, *efficacy), color="#e3efe8", linewidth=0)
        axes.plot(counts, efficacy, color=_GREY, linewidth=1, marker="_", markersize=9)
        axes.text(0.95, 0.97, "Efficacy", transform=axes.transAxes, ha="right", va="top", color=_GREY)
        if advised:
            axes.fill_between(counts, futility, bottom, color="#f6e8e0", linewidth=0)
            axes.plot(counts, futility, color=_GREY, linewidth=1, marker="_", markersize=9)
            last_advice = max(each.outcomes for each in schedule if each.futility_boundary is not None)
            axes.text(last_advice, bottom + 0.1, "Futility ", ha="right", va="bottom", color=_GREY)
        axes.axhline(0, color="#bbbbbb", linewidth=0.8)
        for index, path in enumerate(paths):
            values = [nan if z is None else z for z in path]
            axes.plot(counts[: len(path)], values, marker="o", markersize=4, **series_style(index))
        axes.set(xlim=(0, 1.04 * max(*counts, 1)), ylim=(bottom, top), xlabel="Outcomes", ylabel="Evidence (z)")
        axes.locator_params(axis="x", nbins=5, integer=True)
        axes.xaxis.set_major_formatter("{x:,.0f}")

    description = "Each treatment's z at each look, against the boundaries. The table of looks gives the same figures."
    return chart(draw, description, height=3.2, legend=arms)
