"""The study of an open-ended design, in tables."""

from collections.abc import Callable

from iabtrial.display import NOT_ESTIMABLE, Line, TextTable
from iabtrial.reports.design_summary.tables import (
    IMBALANCE,
    Cells,
    allocation_tables,
    by_result,
    percent_with_error,
    sample_size_tables,
    with_error,
)
from iabtrial.simulation.study.document import (
    OpenEndedResult,
    StoppingRulesResult,
    StudyDocument,
)


def open_ended_tables(document: StudyDocument) -> list[TextTable]:
    results = [result for result in document.results if isinstance(result, OpenEndedResult)]
    analysed = [result for result in results if isinstance(result, StoppingRulesResult)]
    columns: Cells[OpenEndedResult] = {
        "Best by 2SLS": lambda result: percent_with_error(result.correct_selection),
        "Worse arm larger": lambda result: percent_with_error(result.worse_arm_larger),
        "Next arm guessed": lambda result: percent_with_error(result.guessable),
    }
    note = (
        "How often the final 2SLS estimate picks a best treatment, how often a worse treatment is assigned more "
        "participants than the best, and how often staff who knew all the data so far would guess the next arm."
    )
    tables = [*allocation_tables(document), by_result("Selection and allocation", results, columns, note)]
    if results[0].imbalance:
        tables.append(
            by_result("Balance", results, {"Imbalance": lambda result: with_error(result.imbalance)}, IMBALANCE)
        )
    if analysed:
        tables += [_stopping(document, analysed), _coverage(analysed), _bias(analysed, document.design.arms[0])]
    return tables + sample_size_tables(document)


def _stopping(document: StudyDocument, results: list[StoppingRulesResult]) -> TextTable:
    columns: dict[str, Callable[[StoppingRulesResult], str]] = {}
    if "no_look" not in [warning.code for warning in document.warnings]:
        columns["Power"] = lambda result: percent_with_error(result.power)
        columns["False stop"] = lambda result: percent_with_error(result.false_stop)
    columns["Power of the final test"] = lambda result: percent_with_error(result.final_test_power)
    if document.design.stopping.futility_margin is not None:
        columns["Futility"] = lambda result: percent_with_error(result.futility_stop)
    if document.design.stopping.equivalence_margin is not None:
        columns["Equivalence"] = lambda result: percent_with_error(result.equivalence_stop)
    columns["Expected sample size"] = lambda result: with_error(result.stopped_at)
    note = (
        "Power is the chance of stopping for the one best treatment, and a false stop is a stop for any other. "
        "The final test makes the same comparisons once, with every outcome and no interim analysis. "
        "The sample size is the number assigned when a rule is first met, or all of them if none is."
    )
    return by_result("Stopping", results, columns, note)


def _coverage(results: list[StoppingRulesResult]) -> TextTable:
    columns: Cells[StoppingRulesResult] = {
        "Best by analysis": lambda result: percent_with_error(result.analysis_selection),
        "Confidence interval": lambda result: percent_with_error(result.coverage),
        "Confidence sequence": lambda result: percent_with_error(result.anytime_coverage),
        "Textbook 2SLS": lambda result: percent_with_error(result.tsls_coverage),
        "Unbounded": lambda result: percent_with_error(result.unbounded),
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
            cells = [each.arm, f"{each.truth:.4g}", with_error(each.bias), median, with_error(each.bias_at_stop)]
            lines.append(Line(result.title, cells))
    return TextTable(
        f"Bias of each effect of treatment received, against {control}",
        ["Design", "Arm", "Truth", "Mean", "Median", "Mean at stop"],
        lines,
        "Estimate minus truth, over the trials that have an estimate. With a weak instrument a few wild estimates "
        "can swamp the mean, so read the median too.",
    )
