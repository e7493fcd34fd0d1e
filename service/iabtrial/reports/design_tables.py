"""A design study as tables of text, for the terminal and the report: those of any design, and an open-ended one's."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

from iabtrial.display import NOT_ESTIMABLE, Line, TextTable
from iabtrial.simulation.study.document import (
    Figure,
    NotEstimable,
    OpenEndedResult,
    Result,
    StoppingRulesResult,
    StudyDocument,
)

R = TypeVar("R", bound=Result)
Cells = Mapping[str, Callable[[R], str]]
"""By heading, how to write a figure of a result."""

IMBALANCE = (
    "Imbalance is how many participants an arm is from its target, overall and within each level that is balanced on, "
    "as a root mean square."
)


def number(figure: Figure | NotEstimable | None) -> str:
    """A mean with its standard error, to the precision that the error allows."""
    if not isinstance(figure, Figure):
        return NOT_ESTIMABLE
    mean, se = figure.mean, figure.se or 0
    if se <= 1e-9 * abs(mean):
        return f"{mean:,.0f}" if abs(mean) >= 1000 else f"{mean:.4g}"
    places = max(0, -math.floor(math.log10(max(se, abs(mean) / 1000) / 2)))
    return f"{mean:z,.{places}f} ± {se:,.{places}f}"


def percent(figure: Figure) -> str:
    error = "" if figure.se is None else f" ± {100 * figure.se:.1f}"
    return f"{100 * figure.mean:.1f}%{error}"


def by_result(title: str, results: Sequence[R], columns: Cells[R], note: str) -> TextTable:
    lines = [Line(result.title, [cell(result) for cell in columns.values()]) for result in results]
    return TextTable(title, ["Design", *columns], lines, note)


def allocation_tables(document: StudyDocument) -> list[TextTable]:
    regrets: Cells[Result] = {
        "ITT": lambda result: number(result.itt_regret),
        "Static": lambda result: number(result.static_treatment_regret),
        "Latent-class": lambda result: number(result.latent_class_regret),
        "Compliers'": lambda result: number(result.compliers_regret),
    }
    note = (
        "Outcome lost over those enrolled, in the outcome's units; lower is better. ITT compares with always "
        "assigning the best arm, static with everyone taking the best treatment, latent-class with each type "
        "taking its own best, and compliers' with the best treatment for those who take what they are assigned."
    )
    shares = [Line(result.title, list(map(percent, result.arm_shares.values()))) for result in document.results]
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
        lines.append(Line(title, [size, percent(search.power)]))
    title = f"Maximum sample size for {100 * searches[0][1].target_power:g}% power"
    note = "The sample size is as uncertain as the power it rests on. Confirm it with another seed and more replicates."
    return [TextTable(title, ["Design", "Participants", "Power there"], lines, note)]


def open_ended_tables(document: StudyDocument) -> list[TextTable]:
    results = [result for result in document.results if isinstance(result, OpenEndedResult)]
    analysed = [result for result in results if isinstance(result, StoppingRulesResult)]
    columns: Cells[OpenEndedResult] = {
        "Best by 2SLS": lambda result: percent(result.correct_selection),
        "Worse arm larger": lambda result: percent(result.worse_arm_larger),
        "Next arm guessed": lambda result: percent(result.guessable),
    }
    note = (
        "How often the final 2SLS estimate picks a best treatment, how often a worse treatment is assigned more "
        "participants than the best, and how often staff who knew all the data so far would guess the next arm."
    )
    tables = [*allocation_tables(document), by_result("Selection and allocation", results, columns, note)]
    if results[0].imbalance:
        tables.append(by_result("Balance", results, {"Imbalance": lambda result: number(result.imbalance)}, IMBALANCE))
    if analysed:
        tables += [_stopping(document, analysed), _coverage(analysed), _bias(analysed, document.design.arms[0])]
    return tables + sample_size_tables(document)


def _stopping(document: StudyDocument, results: list[StoppingRulesResult]) -> TextTable:
    columns: dict[str, Callable[[StoppingRulesResult], str]] = {}
    if "no_look" not in [warning.code for warning in document.warnings]:
        columns["Power"] = lambda result: percent(result.power)
        columns["False stop"] = lambda result: percent(result.false_stop)
    columns["Power of the final test"] = lambda result: percent(result.final_test_power)
    if document.design.stopping.futility_margin is not None:
        columns["Futility"] = lambda result: percent(result.futility_stop)
    if document.design.stopping.equivalence_margin is not None:
        columns["Equivalence"] = lambda result: percent(result.equivalence_stop)
    columns["Expected sample size"] = lambda result: number(result.stopped_at)
    note = (
        "Power is the chance of stopping for the one best treatment, and a false stop is a stop for any other. "
        "The final test makes the same comparisons once, with every outcome and no interim analysis. "
        "The sample size is the number assigned when a rule is first met, or all of them if none is."
    )
    return by_result("Stopping", results, columns, note)


def _coverage(results: list[StoppingRulesResult]) -> TextTable:
    columns: Cells[StoppingRulesResult] = {
        "Best by analysis": lambda result: percent(result.analysis_selection),
        "Confidence interval": lambda result: percent(result.coverage),
        "Confidence sequence": lambda result: percent(result.anytime_coverage),
        "Textbook 2SLS": lambda result: percent(result.tsls_coverage),
        "Unbounded": lambda result: percent(result.unbounded),
    }
    note = (
        "How often the final analysis picks a best treatment, and how often each 95% interval covers the truth, "
        "averaged over the contrasts with control. A confidence sequence must cover it at every check. The last "
        "column is the share of confidence intervals with no bounds, which always cover."
    )
    return by_result("Selection and coverage of the analysis", results, columns, note)


def _bias(results: list[StoppingRulesResult], control: str) -> TextTable:
    lines = []
    for result in results:
        for each in result.contrasts:
            median = NOT_ESTIMABLE if each.median_bias is None else f"{each.median_bias:.2g}"
            cells = [each.arm, f"{each.truth:.4g}", number(each.bias), median, number(each.bias_at_stop)]
            lines.append(Line(result.title, cells))
    return TextTable(
        f"Bias of each effect of treatment received, against {control}",
        ["Design", "Arm", "Truth", "Mean", "Median", "Mean at stop"],
        lines,
        "Estimate minus truth, over the trials that have an estimate. With a weak instrument a few wild estimates "
        "can swamp the mean, so read the median too.",
    )


def settings(document: StudyDocument) -> dict[str, str]:
    """What was simulated, by label."""
    population, rules = document.population, document.design.rules
    direction = "higher" if rules.higher_is_better else "lower"
    found = {
        "Population": f"{population.name}: {population.complier_share:.0%} compliers, {direction} is better",
        "Trials": f"{document.replicates:,} of {document.participants:,} participants, seed {document.seed}",
        "Allocation": f"burn-in {rules.burn_in:,}, floor {rules.min_probability:.3g}, "
        f"update every {rules.update_every:,}",
        "Outcomes": f"delay {document.delay:,}, dropout {100 * document.dropout:g}%, drift {population.file.drift:g}",
    }
    if follow_up := population.follow_up:
        unit = follow_up.unit or ""
        found["Outcomes"] = (
            f"horizon {follow_up.horizon:g} {unit}, {100 * follow_up.lost:g}% lost, event-free reports "
            f"{follow_up.report_delay:g} {unit} late on average, drift {population.file.drift:g}"
        )
        found["Recruitment"] = f"{follow_up.recruitment_rate:g} a {unit.removesuffix('s')}"
    return found
