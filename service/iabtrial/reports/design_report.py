"""The design study's report: one self-contained, printable page."""

import json
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from markupsafe import Markup

from iabtrial.reports.design_summary import study_summary
from iabtrial.reports.drawing import chart, series_style
from iabtrial.reports.pages import render
from iabtrial.simulation.populations.regret import REGRETS
from iabtrial.simulation.study.document import GroupSequentialResult, MeanCurve, Result, StudyDocument

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Series = tuple[list[int], list[float], list[float] | None]
"""Participants, means and standard errors."""


def _lines(series: dict[str, Series], x_label: str, y_label: str, level: float | None = None) -> Markup:
    """A line for each design, in a band of two standard errors."""

    def draw(axes: "Axes") -> None:
        for index, (x, means, ses) in enumerate(series.values()):
            style, half = series_style(index), 2 * np.array(ses or 0.0)
            axes.plot(x, means, marker="o" if len(x) < 20 else None, markersize=3, **style)
            axes.fill_between(x, means - half, means + half, color=style["color"], alpha=0.15, linewidth=0)
        if level is not None:
            axes.axhline(level, color="#767676", linewidth=0.8)
        axes.set(xlabel=x_label, ylabel=y_label)
        axes.set_xlim(left=0)
        axes.locator_params(nbins=5)
        axes.grid(axis="y")

    return chart(draw, f"{y_label} against {x_label.lower()}.", legend=list(series))


def regret_chart(results: Sequence[Result], regret: str) -> Markup:
    series: dict[str, Series] = {}
    for result in results:
        curve: MeanCurve = getattr(result.curves, regret)
        series[result.title] = result.curves.participants, curve.mean, curve.se
    return _lines(series, "Participants", REGRETS[regret])


def _power_chart(results: Sequence[Result]) -> Markup | None:
    series: dict[str, Series] = {}
    for result in results:
        search = result.sample_size
        if search is None:
            return None
        sizes, powers = [each.participants for each in search.tried], [each.power for each in search.tried]
        series[result.title] = sizes, [power.mean for power in powers], [power.se or 0.0 for power in powers]
        target = search.target_power
    return _lines(series, "Maximum sample size", "Power", target)


def _stopping_chart(result: GroupSequentialResult) -> Markup | None:
    """The chance of having stopped by each analysis, with the effects assumed and under the null hypothesis."""
    if len(result.looks) == 1:
        return None
    series: dict[str, Series] = {}
    for name, analyses in (("With the effects assumed", result.looks), ("If nothing works", result.null.looks)):
        stopped = np.cumsum([analysis.stop.mean for analysis in analyses])
        series[name] = [analysis.outcomes for analysis in analyses], stopped.tolist(), None
    return _lines(series, "Outcomes", "Chance of having stopped")


def design_report(document: StudyDocument) -> str:
    group_sequential = document.group_sequential
    return render(
        "design.html",
        document=document,
        **study_summary(document)._asdict(),
        stopping_chart=_stopping_chart(group_sequential[0]) if group_sequential else None,
        regret_charts=[regret_chart(document.results, regret) for regret in reversed(REGRETS)],
        # The search for a group-sequential design starts close to its answer, so its few sizes make no curve.
        power_chart=None if group_sequential else _power_chart(document.results),
        design_json=json.dumps(document.design.resolved(), indent=1, ensure_ascii=False),
    )
