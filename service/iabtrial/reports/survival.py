"""Kaplan–Meier curves, their figures and the log-rank test, for the terminal, the committee report and the console."""

from typing import TYPE_CHECKING

from markupsafe import Markup

from iabtrial.reports.drawing import GREY, chart, placeholder, series_style
from iabtrial.reports.estimates import NOT_ESTIMABLE, number, precision, three_figures_of, with_unit
from iabtrial.reports.parts import Grid, Line
from iabtrial.results.document import Analysis
from iabtrial.results.survival_document import Figure, Survival

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _time(value: float) -> str:
    return f"{value:,.10g}"


def _unit(analysis: Analysis) -> str | None:
    return None if analysis.outcome is None else analysis.outcome.unit


def log_rank_in_words(analysis: Analysis, survival: Survival) -> str:
    test = survival.log_rank
    if test is None:
        return "There is no log-rank test: no event has happened while two arms were at risk."
    degrees = "1 degree" if test.degrees_of_freedom == 1 else f"{test.degrees_of_freedom} degrees"
    p = "p < 0.0001" if test.p < 0.0001 else f"p = {test.p:#.2g}"
    caution = "It is a textbook figure, for a fixed allocation and one look, and it decides nothing."
    if analysis.adaptive:
        caution = "It assumes a fixed allocation, which this trial did not have, so drift can mislead it."
    return f"Log-rank test over all follow-up: χ² = {test.chi_square:,.2f} on {degrees} of freedom, {p}. {caution}"


def tables(analysis: Analysis, survival: Survival) -> list[Grid]:
    return [_at_the_horizon(analysis, survival), _at_risk(analysis, survival)]


def _at_risk(analysis: Analysis, survival: Survival) -> Grid:
    lines = [Line(arm.arm, [f"{count:,}" for count in arm.at_risk]) for arm in survival.arms]
    header = [with_unit("At time", _unit(analysis)), *map(_time, survival.risk_times)]
    return Grid("Number at risk", header, lines, shows_title=True)


def _at_the_horizon(analysis: Analysis, survival: Survival) -> Grid:
    decimals = precision(analysis) if survival.measure == "restricted_mean" else three_figures_of(survival.horizon / 10)

    def share(figure: Figure | None) -> str:
        return NOT_ESTIMABLE if figure is None else f"{figure.estimate:z.1%} ({100 * figure.se:.1f})"

    def mean(figure: Figure | None) -> str:
        if figure is None:
            return NOT_ESTIMABLE
        return f"{number(figure.estimate, decimals)} ({number(figure.se, decimals)})"

    lines = []
    for arm in survival.arms:
        counts = (f"{count:,}" for count in (arm.n, arm.events, arm.censored))
        lines.append(Line(arm.arm, [*counts, share(arm.event_free), mean(arm.restricted_mean)]))
    note = "Standard errors are in brackets. Censored means event-free, but followed for less than the horizon."
    if analysis.adaptive:
        note += " The ratio changed, so each curve is weighted to hold the same mix of early and late recruits."
    unit = _unit(analysis)
    header = ["Arm assigned", "Followed", "Events", "Censored", "Event-free", with_unit("Restricted mean", unit)]
    title = f"At the horizon, {_time(survival.horizon)} {unit or ''}".strip()
    return Grid(title, header, lines, note, shows_title=True)


def curves(analysis: Analysis, survival: Survival) -> Markup:
    end = max([survival.horizon, *(arm.times[-1] for arm in survival.arms if arm.times)])

    def draw(axes: "Axes") -> None:
        axes.axvline(survival.horizon, color=GREY, linewidth=0.8)
        axes.text(survival.horizon, 1.01, "Horizon", transform=axes.get_xaxis_transform(), ha="center", color=GREY)
        for index, arm in enumerate(survival.arms):
            # The curve starts from everyone, even if some had the event at time 0.
            axes.plot([0, *arm.times], [1, *arm.curve], drawstyle="steps-post", **series_style(index))
        axes.set(xlim=(0, 1.03 * end), ylim=(0, 1.02), xlabel=placeholder(0), ylabel="Event-free")
        axes.set_xticks(survival.risk_times, map(_time, survival.risk_times))
        axes.yaxis.set_major_formatter("{x:.0%}")
        axes.grid(axis="y")

    description = "Kaplan–Meier curves by arm assigned. The tables give the numbers at risk and the horizon's figures."
    axis = with_unit("Time since assignment", _unit(analysis))
    return chart(draw, description, height=3.2, legend=[arm.arm for arm in survival.arms], texts=[axis])
