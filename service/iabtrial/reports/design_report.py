"""The design study's report: one self-contained, printable page."""

import json
from typing import TYPE_CHECKING, Any

import numpy as np
from markupsafe import Markup

from iabtrial.reports.design_figures import label
from iabtrial.reports.design_plan import conclusion
from iabtrial.reports.design_tables import settings, tables
from iabtrial.reports.drawing import chart, series_style
from iabtrial.reports.pages import render
from iabtrial.simulation.regret import REGRETS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Series = tuple[list[int], list[float], list[float] | None]
"""Participants, means and standard errors."""


def _lines(series: dict[str, Series], x_label: str, y_label: str, level: float | None = None) -> Markup:
    """A line for each policy, in a band of two standard errors."""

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


def regret_chart(results: list[dict[str, Any]], regret: str) -> Markup:
    curves = {label(result): result["curves"] for result in results}
    series = {policy: (c["participants"], c[regret]["mean"], c[regret]["se"]) for policy, c in curves.items()}
    return _lines(series, "Participants", REGRETS[regret])


def _power_chart(results: list[dict[str, Any]]) -> Markup:
    series: dict[str, Series] = {}
    for result in results:
        tried = result["sample_size"]["tried"]
        powers = [size["power"] for size in tried]
        sizes = [size["participants"] for size in tried]
        series[label(result)] = sizes, [p["mean"] for p in powers], [p["se"] or 0.0 for p in powers]
    return _lines(series, "Planned size", "Power", results[0]["sample_size"]["target_power"])


def _stopping_chart(results: list[dict[str, Any]]) -> Markup:
    """The chance of having stopped by each look, for the first design as hoped and when nothing works."""
    first = results[0]
    series: dict[str, Series] = {}
    for name, looks in (("With the effects assumed", first["looks"]), ("If nothing works", first["null"]["looks"])):
        stopped = np.cumsum([look["stop"]["mean"] for look in looks])
        series[name] = [look["outcomes"] for look in looks], stopped.tolist(), None
    return _lines(series, "Outcomes", "Chance of having stopped")


def design_report(document: dict[str, Any]) -> str:
    results = document["results"]
    # A plan's search starts close to its answer, so its few sizes make no curve.
    searched_widely = "sample_size" in results[0] and "plan" not in document["design"]
    return render(
        "design.html",
        document=document,
        conclusion=conclusion(document),
        stopping_chart=_stopping_chart(results) if len(results[0].get("looks", ())) > 1 else None,
        settings=settings(document),
        tables=tables(document),
        regret_charts=[regret_chart(results, regret) for regret in reversed(REGRETS)],
        power_chart=_power_chart(results) if searched_widely else None,
        design_json=json.dumps(document["design"], indent=1, ensure_ascii=False),
    )
