"""A planned design study in words and tables: its conclusion beside the conventional trial, and its looks."""

from collections.abc import Callable
from typing import Any

from iabtrial.reports.design_events import (
    duration_figures,
    duration_sentences,
    follow_up_settings,
    has_events,
    means_label,
)
from iabtrial.reports.design_figures import IMBALANCE, Table, label, number, percent

Result = dict[str, Any]

_HIGHEST_SHOWN = 10
"""No trial reaches a boundary above this, and its digits say nothing."""


def conclusion(document: dict[str, Any]) -> list[str]:
    """The answer in a few sentences. A study with no plan has none."""
    if "plan" not in document["design"]:
        return []
    planned, conventional = document["results"][0], document["results"][-1]
    null = planned["null"]
    sentences = [_answer(planned), _comparison(planned, conventional), *_saved_by_adjusting(document["results"])]
    sentences.append(
        f"If {_nothing_works(document)}, the planned trial enrols {null['stopped_at']['mean']:,.0f} on average. Its "
        f"chance of wrongly showing one is set at {100 * document['design']['plan']['alpha']:g}% or less, and in these "
        f"simulations was {percent(null['type_1_error'])}."
    )
    return [*sentences, *duration_sentences(document)]


def _nothing_works(document: dict[str, Any]) -> str:
    return "no treatment beats the margin" if document["design"]["plan"]["margin"] else "no treatment works"


def _missed_target(result: Result) -> bool:
    return "sample_size" in result and result["sample_size"]["participants"] is None


def _answer(planned: Result) -> str:
    size, mean = planned["participants"], planned["stopped_at"]["mean"]
    if not planned["best"]:
        return f"No treatment works in this population. Of at most {size:,}, the trial enrols {mean:,.0f} on average."
    best = " or ".join(planned["best"])
    chance = f"{planned['power']['mean']:.0%} power to name {best} as the winner"
    if _missed_target(planned):
        return f"No size that was tried reaches the target power. With {size:,} participants there is {chance}."
    return f"With at most {size:,} participants, and {mean:,.0f} on average, this trial has {chance}."


def _comparison(planned: Result, conventional: Result) -> str:
    opening = "A conventional trial, with equal allocation and one look,"
    size, power = conventional["participants"], conventional["power"]["mean"]
    if not planned["best"]:
        return f"{opening} always enrols {size:,}."
    same_power = "sample_size" in planned and not (_missed_target(planned) or _missed_target(conventional))
    if not (same_power and size == conventional["sample_size"]["participants"]):
        return f"{opening} always enrols {size:,}, and has {power:.0%} power."
    saved = 1 - planned["stopped_at"]["mean"] / size
    difference = f"{abs(saved):.0%} {'fewer' if saved >= 0 else 'more'}"
    return f"{opening} needs {size:,} for {power:.0%} power. On average the planned trial enrols {difference}."


def _saved_by_adjusting(results: list[Result]) -> list[str]:
    planned = results[0]
    unadjusted = [result for result in results if not (result["adjusted"] or result["conventional"])]
    if not (planned["adjusted"] and planned["best"] and unadjusted):
        return []
    plain = unadjusted[0]
    saved = round(plain["stopped_at"]["mean"]) - round(planned["stopped_at"]["mean"])
    return [
        f"Without adjustment for the baseline, the plan enrols at most {plain['participants']:,}, and "
        f"{plain['stopped_at']['mean']:,.0f} on average, for {plain['power']['mean']:.0%} power. So adjustment "
        f"{'saves' if saved >= 0 else 'costs'} {abs(saved):,} participants on average."
    ]


def plan_tables(document: dict[str, Any]) -> list[Table]:
    results = document["results"]
    planned = [each for each in results if not each["conventional"] and each["adjusted"] == results[0]["adjusted"]]
    stops = [_stops(document, result, named=len(planned) > 1) for result in planned]
    return [_side_by_side(document), *stops, _boundaries(document, planned[0])]


def _side_by_side(document: dict[str, Any]) -> Table:
    results, nothing_works = document["results"], _nothing_works(document)
    figures: dict[str, Callable[[Result], str]] = {
        "Power": lambda result: percent(result["power"]),
        "Largest size": lambda result: f"{result['participants']:,}",
        "Mean size": lambda result: number(result["stopped_at"]),
        f"Error rate if {nothing_works}": lambda result: percent(result["null"]["type_1_error"]),
        f"Mean size if {nothing_works}": lambda result: number(result["null"]["stopped_at"]),
    }
    figures |= duration_figures(document)
    if len(document["design"]["arms"]) > 2:
        figures["Any treatment shown"] = lambda result: percent(result["any_shown"])
        figures["Error rate with the effects assumed"] = lambda result: percent(result["type_1_error"])
    if document["design"]["plan"]["drop_arms"]:
        figures["An arm dropped"] = lambda result: percent(result["arm_dropped"])
    balance_note = ""
    if "imbalance" in results[0]:
        figures["Imbalance"] = lambda result: number(result["imbalance"])
        balance_note = f" {IMBALANCE}"
    return Table(
        "Beside the conventional trial",
        ["Figure", *map(label, results)],
        [[name, *map(figure, results)] for name, figure in figures.items()],
        "Power is the chance of naming a best treatment as the winner. An error is showing any treatment that is no "
        "better than the margin, even if advice to stop for futility is ignored. Sizes count everyone enrolled, those "
        "awaiting an outcome included. ± is a Monte Carlo standard error." + balance_note,
    )


def _look_names(looks: list[Result]) -> list[list[str]]:
    """Each look's name and outcomes."""
    names = [*map(str, range(1, len(looks))), "Final"]
    return [[name, f"{look['outcomes']:,}"] for name, look in zip(names, looks, strict=True)]


def _stops(document: dict[str, Any], result: Result, *, named: bool) -> Table:
    rows = _look_names(result["looks"])
    for row, look, null in zip(rows, result["looks"], result["null"]["looks"], strict=True):
        row.extend(f"{chance['mean']:.1%}" for chance in (look["efficacy"], look["futility"], null["stop"]))
    return Table(
        "Chance of stopping at each look" + (f": {result['policy']}" if named else ""),
        ["Look", "Outcomes", "Efficacy", "Futility", "Ends, if null"],
        rows,
        "Efficacy and futility are the chances of stopping for each with the effects assumed. The last column is the "
        f"chance of ending at that look if {_nothing_works(document)}.",
    )


def _boundaries(document: dict[str, Any], result: Result) -> Table:
    rows = _look_names(result["looks"])
    for row, look in zip(rows, result["looks"], strict=True):
        row.append(f"{look['boundary']:.2f}" if look["boundary"] < _HIGHEST_SHOWN else f"over {_HIGHEST_SHOWN}")
        row.append("none" if look["futility_boundary"] is None else f"{look['futility_boundary']:z.2f}")
    note = "These hold if every look is on time. The service works each out from the outcomes that it really has."
    if has_events(document):
        note = "A look covers that many participants, from the first, once they have had time to reach the horizon."
    elif document["dropout"]:
        note += " With dropout, the final look has fewer outcomes than shown, and spends the error rate that is left."
    return Table("Boundaries", ["Look", "Outcomes", "Shown above z", "Futile below z"], rows, note)


def plan_settings(document: dict[str, Any]) -> dict[str, str]:
    """The settings that a plan adds or words differently, by label."""
    design, population = document["design"], document["population"]
    plan = design["plan"]
    tested = "the effect of taking each treatment" if plan["estimand"] == "effect" else "intention to treat"
    futility = "futility advised" if plan["futility"] else "no futility"
    balance = design.get("balance", "blocks")
    arms = []
    for index, arm in enumerate(design["arms"]):
        share = population["compliance"][index][index]
        arms.append(f"{arm} {population['treatment_means'][index]:.4g} (taken by {share:.0%} of its arm)")
    return {
        "Allocation": f"{design['policy']['name']}, balance {balance if isinstance(balance, str) else balance['name']}",
        "Plan": f"{tested}, margin {plan['margin']:g}, one-sided error rate {plan['alpha']:g}, "
        f"{plan['spending']} spending, {futility}",
        means_label(population): ", ".join(arms),
    } | follow_up_settings(document)
