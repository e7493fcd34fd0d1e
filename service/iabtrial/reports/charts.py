"""Charts of one trial, for the DMC report and the console. Each returns HTML that is safe to embed."""

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from itertools import accumulate, chain
from typing import TYPE_CHECKING
from unicodedata import east_asian_width

import numpy as np
from markupsafe import Markup

from iabtrial.display import StepChart
from iabtrial.reports.drawing import COLOURS, GREY, chart, placeholder, series_style
from iabtrial.reports.estimates import EstimateRow, rows
from iabtrial.results.document import Analysis
from iabtrial.stats.data import Floats
from iabtrial.values import Interval

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_POINTS = 200
_NAME_WIDTH = 44
_LEAST_SIDE = 0.25
"""The least share of a forest plot's axis on either side of zero."""


def _shortened(name: str) -> str:
    """The name, or the words at its two ends, which is where the names of a trial's arms tend to differ."""
    widths = [2 if east_asian_width(character) in "WF" else 1 for character in name]
    if sum(widths) <= _NAME_WIDTH:
        return name
    head, tail = (sum(total < _NAME_WIDTH / 2 for total in accumulate(side)) for side in (widths, widths[::-1]))
    first_words = name[: head + 1].rpartition(" ")[0] or name[:head]
    last_words = name[-tail - 1 :].partition(" ")[2] or name[-tail:]
    return f"{first_words} … {last_words}"


def forest_plot(analysis: Analysis) -> Markup:
    """Each treatment against control. Thick lines are confidence intervals, and thin ones confidence sequences."""
    groups = [rows(analysis, contrast) for contrast in analysis.contrasts]
    step = len(groups[0]) + 1.4
    placed = [(g * step + i + 1, row) for g, group in enumerate(groups) for i, row in enumerate(group)]
    figures = [figure for _, row in placed for figure in chain([row.estimate], *row.intervals)]
    values = [0.0, *(figure for figure in figures if figure is not None)]
    margin = 0.08 * (max(values) - min(values)) or 1.0
    limits = min(values) - margin, max(values) + margin
    # Each side of zero needs room for its label, even when no effect lies there.
    least_side = _LEAST_SIDE / (1 - _LEAST_SIDE) * max(-limits[0], limits[1])
    limits = min(limits[0], -least_side), max(limits[1], least_side)
    left, right = ("control", "treatment") if analysis.higher_is_better else ("treatment", "control")

    def draw(axes: "Axes") -> None:
        for g in range(len(groups)):
            axes.annotate(placeholder(g), (4, g * step), xycoords=("figure points", "data"), va="center", weight="bold")
            axes.plot([0, 0], [g * step + 0.5, (g + 1) * step - 0.9], color="#767676", linewidth=0.8)
        for y, row in placed:
            _draw_row(axes, y, row, limits)
        axes.set_yticks([y for y, _ in placed], [row.label for _, row in placed])
        axes.set(xlim=limits, ylim=(len(groups) * step - 0.7, -0.6))
        _label_sides(axes, left, right)
        axes.locator_params(axis="x", nbins=4)
        axes.tick_params(axis="y", length=0, pad=7)
        axes.spines["left"].set_visible(False)

    return chart(
        draw,
        "Forest plot of each treatment against the control. The table of estimates gives the same figures.",
        height=0.75 + 0.22 * step * len(groups),
        texts=[_shortened(contrast.arm) for contrast in analysis.contrasts],
    )


def _label_sides(axes: "Axes", left: str, right: str) -> None:
    """Say under the axis which side of zero favours which arm."""
    for text, offset, align in (
        (f"← {left}\nbetter", -6, "right"),
        ("|", 0, "center"),
        (f"{right}\nbetter →", 6, "left"),
    ):
        axes.annotate(
            text,
            (0, 0),
            (offset, -20),
            xycoords=("data", "axes fraction"),
            textcoords="offset points",
            ha=align,
            va="top",
        )


def _draw_row(axes: "Axes", y: float, row: EstimateRow, limits: tuple[float, float]) -> None:
    if row.estimate is None:
        axes.text(limits[0], y, " not estimable", va="center", style="italic", color=GREY)
        return
    colour = GREY if row.is_unadjusted else COLOURS[1]

    def line(interval: Interval, width: float) -> None:
        ends = [limit if end is None else end for end, limit in zip(interval, limits, strict=True)]
        axes.plot(ends, [y, y], color=colour, linewidth=width, solid_capstyle="butt")
        for end, limit, arrow in zip(interval, limits, "<>", strict=True):
            if end is None:
                axes.plot(limit, y, marker=arrow, color=colour, clip_on=False)

    confidence_interval, confidence_sequence = row.intervals
    line(confidence_sequence, 1)
    line(confidence_interval, 3)
    axes.plot(row.estimate, y, marker="D" if row.is_effect else "o", color=colour, markerfacecolor="white")


def step_chart(steps: StepChart) -> Markup:
    label, landmark = steps.landmark
    end = max(landmark, *(times[-1] for times, _ in steps.curves.values()))

    def draw(axes: "Axes") -> None:
        axes.axvline(landmark, color=GREY, linewidth=0.8)
        axes.text(landmark, 1.01, label, transform=axes.get_xaxis_transform(), ha="center", color=GREY)
        for index, (times, shares) in enumerate(steps.curves.values()):
            axes.plot(times, shares, drawstyle="steps-post", **series_style(index))
        axes.set(xlim=(0, 1.03 * end), ylim=(0, 1.02), xlabel=placeholder(0), ylabel=steps.share_label)
        axes.set_xticks(steps.ticks, [f"{time:,.10g}" for time in steps.ticks])
        axes.yaxis.set_major_formatter("{x:.0%}")
        axes.grid(axis="y")

    description = f"{steps.caption} The tables give their figures."
    return chart(draw, description, height=3.2, legend=list(steps.curves), texts=[steps.time_label])


def allocation_chart(arms: Sequence[str], probabilities: Floats) -> Markup:
    """The (n, m) probabilities of each allocation, n > 0, averaged over at most MAX_POINTS runs of participants."""
    edges = np.unique(np.linspace(0, len(probabilities), MAX_POINTS + 1).astype(int))
    means = np.add.reduceat(probabilities, edges[:-1]) / np.diff(edges)[:, None]

    def draw(axes: "Axes") -> None:
        for index, column in enumerate(means.T):
            axes.plot(edges, [*column, column[-1]], drawstyle="steps-post", **series_style(index))
        axes.set(xlim=(0, edges[-1]), ylim=(-0.02, 1.02), xlabel="Participants assigned", ylabel="Probability")
        axes.locator_params(axis="x", nbins=5, integer=True)
        axes.xaxis.set_major_formatter("{x:,.0f}")
        axes.grid(axis="y")

    return chart(draw, "The probability of each arm as participants were assigned.", legend=arms)


def enrolment_chart(points: Sequence[tuple[datetime, int]], target: int | None = None) -> Markup:
    """Enrolment over time, from one or more (time, number assigned by then) in order, and the size aimed for."""
    kept = [points[i] for i in np.unique(np.linspace(0, len(points) - 1, MAX_POINTS).astype(int))]
    start, (end, total) = kept[0][0], kept[-1]
    margin = max((end - start) / 40, timedelta(seconds=5))

    def draw(axes: "Axes") -> None:
        from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

        times = np.array([start - margin, *(time for time, _ in kept), end + margin])
        axes.plot(times, [0, *(count for _, count in kept), total], drawstyle="steps-post", color=COLOURS[1])
        if target:
            axes.axhline(target, color="#767676", linestyle="--", linewidth=1)
            axes.text(0.01, target, f"Target {target:,}", transform=axes.get_yaxis_transform(), va="bottom")
        locator = AutoDateLocator(tz=UTC, minticks=2, maxticks=6)  # type: ignore[no-untyped-call]
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, tz=UTC))  # type: ignore[no-untyped-call]
        axes.set(ylim=(0, 1.12 * max(total, target or 0)), xlabel="Time (UTC)", ylabel="Participants")
        axes.locator_params(axis="y", nbins=5, integer=True)
        axes.yaxis.set_major_formatter("{x:,.0f}")
        axes.grid(axis="y")

    return chart(draw, f"Enrolment over time: {total:,} assigned from {start:%d %B %Y} to {end:%d %B %Y}.")
