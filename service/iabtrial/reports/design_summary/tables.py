"""The figures and tables that every design study has."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

from iabtrial.display import NOT_ESTIMABLE, Line, TextTable
from iabtrial.simulation.study.document import (
    NotEstimable,
    Result,
    SampleSize,
    SimulatedMean,
    StudyDocument,
)

R = TypeVar("R", bound=Result)
Cells = Mapping[str, Callable[[R], str]]
"""By heading, how to write a figure of a result."""

IMBALANCE = (
    "Imbalance is how many participants an arm is from its target, overall and within each level that is balanced on, "
    "as a root mean square."
)


def with_error(figure: SimulatedMean | NotEstimable | None) -> str:
    """A mean with its standard error, to the precision that the error allows."""
    if not isinstance(figure, SimulatedMean):
        return NOT_ESTIMABLE
    mean, se = figure.mean, figure.se or 0
    if se <= 1e-9 * abs(mean):
        return f"{mean:,.0f}" if abs(mean) >= 1000 else f"{mean:.4g}"
    places = max(0, -math.floor(math.log10(max(se, abs(mean) / 1000) / 2)))
    return f"{mean:z,.{places}f} ± {se:,.{places}f}"


def percent_with_error(figure: SimulatedMean) -> str:
    error = "" if figure.se is None else f" ± {100 * figure.se:.1f}"
    return f"{100 * figure.mean:.1f}%{error}"


def by_result(title: str, results: Sequence[R], columns: Cells[R], note: str) -> TextTable:
    lines = [Line(result.title, [cell(result) for cell in columns.values()]) for result in results]
    return TextTable(title, ["Design", *columns], lines, note)


def allocation_tables(document: StudyDocument) -> list[TextTable]:
    regrets: Cells[Result] = {
        "ITT": lambda result: with_error(result.itt_regret),
        "Static": lambda result: with_error(result.static_treatment_regret),
        "Latent-class": lambda result: with_error(result.latent_class_regret),
        "Compliers'": lambda result: with_error(result.compliers_regret),
    }
    note = (
        "Outcome lost over those enrolled, in the outcome's units; lower is better. ITT compares with always "
        "assigning the best arm, static with everyone taking the best treatment, latent-class with each type "
        "taking its own best, and compliers' with the best treatment for those who take what they are assigned."
    )
    shares = [
        Line(result.title, list(map(percent_with_error, result.arm_shares.values()))) for result in document.results
    ]
    best = f"Best treatment: {', '.join(document.population.best)}."
    return [
        by_result("Regret", document.results, regrets, note),
        TextTable("Share assigned to each arm", ["Design", *document.design.arms], shares, best),
    ]


def sample_size_tables(document: StudyDocument) -> list[TextTable]:
    searches = [(result.title, result.sample_size) for result in document.results if result.sample_size]
    if not searches:
        return []
    lines = []
    for title, search in searches:
        size = f"{search.participants:,}" if search.participants else f"over {search.tried[-1].participants:,}"
        power = f"{search.power.mean:.1%}" if search.method == "computed" else percent_with_error(search.power)
        lines.append(Line(title, [size, power, _basis(search)]))
    title = f"Maximum sample size for {100 * searches[0][1].target_power:g}% power"
    notes = {
        "computed": "A computed size is the same for every seed. It is the large-sample formula's, with an "
        "allowance for estimating the variance. The power simulated at that size is a check on it.",
        "simulated": "A simulated size has a 95% interval for its Monte Carlo error, which more replicates narrow.",
    }
    note = " ".join(notes[method] for method in dict.fromkeys(search.method for _, search in searches))
    return [TextTable(title, ["Design", "Participants", "Power there", "Basis"], lines, note, prose=(3,))]


def _basis(search: SampleSize) -> str:
    if search.method == "computed":
        return "Formula" if search.large_sample is None else f"Formula: {search.large_sample:,.1f}"
    if search.participants is None or search.se is None:
        return "Simulation"
    low, high = (search.participants + side * 1.96 * search.se for side in (-1, 1))
    return f"Simulation: {max(low, 0):,.0f} to {high:,.0f}"
