"""A design study in words and tables. A group-sequential design is set beside the conventional trial."""

from collections.abc import Callable
from typing import NamedTuple

from iabtrial.display import Line, TextTable
from iabtrial.domain.design.plan import PlanSpec
from iabtrial.reports import design_tables
from iabtrial.reports.design_tables import IMBALANCE, Cells, by_result, number, percent
from iabtrial.simulation.study.document import GroupSequentialResult as Result
from iabtrial.simulation.study.document import StudyDocument

_HIGHEST_SHOWN = 10
"""No trial reaches a boundary above this, and its digits say nothing."""


class StudySummary(NamedTuple):
    conclusion: list[str]
    """The answer in a few sentences. An open-ended design has none."""
    settings: dict[str, str]
    tables: list[TextTable]


def study_summary(document: StudyDocument) -> StudySummary:
    plan, settings = document.design.plan, design_tables.settings(document)
    if plan is None:
        return StudySummary([], settings, design_tables.open_ended_tables(document))
    results = document.group_sequential
    null = "no treatment beats the margin" if plan.margin else "no treatment works"
    alike = [each for each in results if not each.conventional and each.adjusted == results[0].adjusted]
    tables = [
        _side_by_side(document, plan, null),
        *(_stops(result, null, named=len(alike) > 1) for result in alike),
        _boundaries(document, results[0]),
        *design_tables.allocation_tables(document),
        _concealment(results),
        *design_tables.sample_size_tables(document),
    ]
    return StudySummary(_conclusion(document, plan, null), settings | _settings(document, plan), tables)


def _conclusion(document: StudyDocument, plan: PlanSpec, null: str) -> list[str]:
    ours, *_, conventional = results = document.group_sequential
    sentences = [_answer(ours), _comparison(ours, conventional), *_saved_by_adjusting(results)]
    sentences.append(
        f"If {null}, the expected sample size is {ours.null.stopped_at.mean:,.0f}. The one-sided family-wise type I "
        f"error rate is set at {100 * plan.alpha:g}%, and in these simulations was {percent(ours.null.type_1_error)}."
    )
    follow_up = document.population.follow_up
    if follow_up and ours.duration and conventional.duration:
        sentences.append(
            f"From its first enrolment, this trial takes {_time(ours.duration.mean)} {follow_up.unit} on average to "
            f"reach its conclusion, and the conventional one {_time(conventional.duration.mean)}."
        )
    return sentences


def _time(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _answer(ours: Result) -> str:
    sizes = f"a maximum sample size of {ours.participants:,} and an expected sample size of {ours.stopped_at.mean:,.0f}"
    if not ours.best:
        return f"No treatment works in this population. This trial has {sizes}."
    answer = f"With {sizes}, this trial has {ours.power.mean:.0%} power to select {' or '.join(ours.best)}."
    if ours.sample_size and ours.sample_size.participants is None:
        return f"No sample size that was tried reaches the target power. {answer}"
    return answer


def _comparison(ours: Result, conventional: Result) -> str:
    opening = "A conventional trial, with equal allocation and no interim analysis,"
    size, power = conventional.participants, conventional.power.mean
    if not ours.best:
        return f"{opening} always enrols {size:,}."
    reaches_target = ours.sample_size and ours.sample_size.participants
    if not (reaches_target and conventional.sample_size and conventional.sample_size.participants == size):
        return f"{opening} always enrols {size:,}, and has {power:.0%} power."
    saved = 1 - ours.stopped_at.mean / size
    difference = f"{abs(saved):.0%} {'fewer' if saved >= 0 else 'more'}"
    return f"{opening} needs {size:,} for {power:.0%} power. On average this trial enrols {difference}."


def _saved_by_adjusting(results: list[Result]) -> list[str]:
    ours = results[0]
    plain = next((result for result in results if not (result.adjusted or result.conventional)), None)
    if not (ours.adjusted and ours.best and plain):
        return []
    saved = round(plain.stopped_at.mean) - round(ours.stopped_at.mean)
    return [
        f"Without adjustment for the baseline, it enrols at most {plain.participants:,}, and "
        f"{plain.stopped_at.mean:,.0f} on average, for {plain.power.mean:.0%} power. So adjustment "
        f"{'saves' if saved >= 0 else 'costs'} {abs(saved):,} participants on average."
    ]


def _side_by_side(document: StudyDocument, plan: PlanSpec, null: str) -> TextTable:
    results = document.group_sequential
    rows: dict[str, Callable[[Result], str]] = {
        "Power": lambda result: percent(result.power),
        "Maximum sample size": lambda result: f"{result.participants:,}",
        "Expected sample size": lambda result: number(result.stopped_at),
        f"Type I error rate if {null}": lambda result: percent(result.null.type_1_error),
        f"Expected sample size if {null}": lambda result: number(result.null.stopped_at),
    }
    note = (
        "Power is the chance of selecting a best treatment and showing its efficacy. A type I error is showing "
        "efficacy for any treatment that is no better than the margin, even if non-binding futility is ignored. Sample "
        "sizes count everyone enrolled, those awaiting an outcome included. ± is a Monte Carlo standard error."
    )
    if follow_up := document.population.follow_up:
        unit, rate = follow_up.unit, follow_up.recruitment_rate
        after_the_last = follow_up.horizon + 2 * follow_up.report_delay
        rows[f"Longest duration, {unit}"] = lambda result: _time((result.participants - 1) / rate + after_the_last)
        rows[f"Mean duration, {unit}"] = lambda result: number(result.duration)
        rows[f"Mean time recruiting, {unit}"] = lambda result: number(result.recruitment_time)
    if len(document.design.arms) > 2:
        rows["Efficacy shown for any treatment"] = lambda result: percent(result.any_shown)
        rows["Type I error rate with the effects assumed"] = lambda result: percent(result.type_1_error)
    if plan.drop_arms:
        rows["An arm dropped"] = lambda result: percent(result.arm_dropped)
    if results[0].imbalance:
        rows["Imbalance"] = lambda result: number(result.imbalance)
        note += f" {IMBALANCE}"
    lines = [Line(label, list(map(cell, results))) for label, cell in rows.items()]
    return TextTable("Beside the conventional trial", ["Figure", *(result.title for result in results)], lines, note)


def _analysis_names(result: Result) -> list[str]:
    return [*(f"Interim {number}" for number in range(1, len(result.looks))), "Final"]


def _stops(result: Result, null: str, *, named: bool) -> TextTable:
    lines = []
    for name, assumed, under_null in zip(_analysis_names(result), result.looks, result.null.looks, strict=True):
        chances = [f"{chance.mean:.1%}" for chance in (assumed.efficacy, assumed.futility, under_null.stop)]
        lines.append(Line(name, [f"{assumed.outcomes:,}", *chances]))
    return TextTable(
        "Chance of stopping at each analysis" + (f": {result.policy}" if named else ""),
        ["Analysis", "Outcomes", "Efficacy", "Futility", "Ends, if null"],
        lines,
        "Efficacy and futility are the chances of stopping for each with the effects assumed. The last column is the "
        f"chance of ending at that analysis if {null}.",
    )


def _boundaries(document: StudyDocument, result: Result) -> TextTable:
    lines = []
    for name, analysis in zip(_analysis_names(result), result.looks, strict=True):
        efficacy = f"{analysis.boundary:.2f}" if analysis.boundary < _HIGHEST_SHOWN else f"over {_HIGHEST_SHOWN}"
        futility = "none" if analysis.futility_boundary is None else f"{analysis.futility_boundary:z.2f}"
        lines.append(Line(name, [f"{analysis.outcomes:,}", efficacy, futility]))
    note = "These hold if every analysis is on time. The service works each out from the outcomes that it really has."
    if document.design.outcome_kind.timing.reach(result.looks[0].outcomes, result.participants) < result.participants:
        note = "An interim analysis covers that many participants, from the first, once their follow-up is over."
    elif document.dropout and not document.population.follow_up:
        note += " With dropout, the final analysis has fewer outcomes than shown, and spends the α that is left."
    return TextTable("Boundaries", ["Analysis", "Outcomes", "Efficacy above z", "Futility below z"], lines, note)


def _concealment(results: list[Result]) -> TextTable:
    columns: Cells[Result] = {
        "Repeated confidence interval covers": lambda result: percent(result.coverage),
        "Next arm guessed": lambda result: percent(result.guessable),
    }
    note = (
        "How often a treatment's repeated confidence interval holds its true value at every analysis, and how often "
        "staff who knew every count so far would guess the next arm."
    )
    return by_result("Coverage and concealment", results, columns, note)


def _settings(document: StudyDocument, plan: PlanSpec) -> dict[str, str]:
    """The settings that a group-sequential design adds or words differently, by label."""
    design, population = document.design, document.population
    tested = "the effect of treatment received" if plan.estimand == "effect" else "intention to treat"
    futility = "non-binding futility" if plan.futility else "no futility"
    quantity = design.outcome_kind.effect_scale(design.outcome.unit_in_words).quantity
    arms = []
    for index, arm in enumerate(design.arms):
        share = population.compliance[index][index]
        arms.append(f"{arm} {population.treatment_means[index]:.4g} (taken by {share:.0%} of its arm)")
    return {
        "Allocation": f"{design.policy.name}, balance {design.balance.name if design.balance else 'blocks'}",
        "Test": f"{tested}, margin {plan.margin:g}, one-sided α {plan.alpha:g}, {plan.spending} spending, {futility}",
        "Truth": f"{quantity}: {', '.join(arms)}",
    }
