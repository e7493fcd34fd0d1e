"""The study of a group-sequential design, beside the conventional trial, in words and tables."""

from collections.abc import Callable
from functools import partial

from iabtrial.display import Line, TextTable
from iabtrial.domain.design.plan import PlanSpec
from iabtrial.reports import wording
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
    GroupSequentialResult,
    StudyDocument,
)

_HIGHEST_SHOWN = 10
"""No trial reaches a boundary above this, and its digits say nothing."""
_NOTABLE_HARM = 0.02


def group_sequential_tables(document: StudyDocument, plan: PlanSpec) -> list[TextTable]:
    results, null = document.group_sequential, _null(plan)
    alike = [each for each in results if not each.conventional and each.adjusted == results[0].adjusted]
    return [
        _side_by_side(document, plan, null),
        *(_stops(result, null, named=len(alike) > 1) for result in alike),
        _boundaries(document, results[0]),
        *allocation_tables(document),
        _concealment(results),
        *sample_size_tables(document),
    ]


def _null(plan: PlanSpec) -> str:
    return "no treatment beats the margin" if plan.margin else "no treatment works"


def conclusion(document: StudyDocument, plan: PlanSpec) -> list[str]:
    null = _null(plan)
    results = document.group_sequential
    ours = results[0]
    like_for_like = [each for each in results if each.conventional and each.adjusted == ours.adjusted]
    conventional = (like_for_like or results)[-1]
    comparison = f"{_comparison(ours, conventional)} {_follow_up_assumed(document)}"
    sentences = [_answer(ours), comparison, *_saved_by_adjusting(results)]
    type_1_error = percent_with_error(ours.null.type_1_error)
    sentences.append(
        f"If {null}, the expected sample size is {ours.null.stopped_at.mean:,.0f}. The one-sided family-wise type I "
        f"error rate is set at {100 * plan.alpha:g}%, and in these simulations was {type_1_error}."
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


def _answer(ours: GroupSequentialResult) -> str:
    sizes = f"a maximum sample size of {ours.participants:,} and an expected sample size of {ours.stopped_at.mean:,.0f}"
    if not ours.best:
        return f"No treatment works in this population. This trial has {sizes}."
    answer = f"With {sizes}, this trial has {_power(ours):.0%} power to select {' or '.join(ours.best)}."
    if ours.sample_size and ours.sample_size.participants is None:
        return f"No sample size that was tried reaches the target power. {answer}"
    if ours.sample_size and ours.sample_size.se and ours.sample_size.participants == ours.participants:
        return f"{answer} That size was found by simulation, to within {1.96 * ours.sample_size.se:,.0f} either way."
    return answer


def _power(result: GroupSequentialResult) -> float:
    """At a size that was found for a target, the power that it was found to have. That is the more precise figure."""
    found = result.sample_size
    return found.power.mean if found and found.participants == result.participants else result.power.mean


def _follow_up_assumed(document: StudyDocument) -> str:
    """No saving is quoted without this, since it shrinks as outcomes come later."""
    follow_up = document.population.follow_up
    if follow_up is not None:
        unit = follow_up.unit or ""
        rate = f"{follow_up.recruitment_rate:g} enrolled a {unit.removesuffix('s')}"
        return f"That takes follow-up to last {follow_up.horizon:g} {unit}, with {rate}."
    if document.delay:
        return f"That takes {document.delay:,} more people to be enrolled while each outcome is awaited."
    return "That takes every outcome to be known at once. Later outcomes save less: give --delay to see how much."


def _comparison(ours: GroupSequentialResult, conventional: GroupSequentialResult) -> str:
    adjustment = ", the same adjustment" if conventional.adjusted else ""
    opening = f"A conventional trial, with equal allocation{adjustment} and no interim analysis,"
    size, power = conventional.participants, _power(conventional)
    if not ours.best:
        return f"{opening} always enrols {size:,}."
    reaches_target = ours.sample_size and ours.sample_size.participants
    if not (reaches_target and conventional.sample_size and conventional.sample_size.participants == size):
        return f"{opening} always enrols {size:,}, and has {power:.0%} power."
    saved = 1 - ours.stopped_at.mean / size
    difference = f"{abs(saved):.0%} {'fewer' if saved >= 0 else 'more'}" if abs(saved) > 0.005 else "as many"
    return f"{opening} needs {size:,} for {power:.0%} power. On average this trial enrols {difference}."


def _saved_by_adjusting(results: list[GroupSequentialResult]) -> list[str]:
    ours = results[0]
    plain = next((result for result in results if not (result.adjusted or result.conventional)), None)
    if not (ours.adjusted and ours.best and plain):
        return []
    saved = round(plain.stopped_at.mean) - round(ours.stopped_at.mean)
    return [
        f"Without adjustment for the baseline, it enrols at most {plain.participants:,}, and "
        f"{plain.stopped_at.mean:,.0f} on average, for {_power(plain):.0%} power. So adjustment "
        f"{'saves' if saved >= 0 else 'costs'} {abs(saved):,} participants on average."
    ]


def _side_by_side(document: StudyDocument, plan: PlanSpec, null: str) -> TextTable:
    results = document.group_sequential
    rows: dict[str, Callable[[GroupSequentialResult], str]] = {
        "Power": lambda result: percent_with_error(result.power),
        "Maximum sample size": lambda result: f"{result.participants:,}",
        "Expected sample size": lambda result: with_error(result.stopped_at),
        f"Type I error rate if {null}": lambda result: percent_with_error(result.null.type_1_error),
        f"Expected sample size if {null}": lambda result: with_error(result.null.stopped_at),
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
        rows[f"Mean duration, {unit}"] = lambda result: with_error(result.duration)
        rows[f"Mean time recruiting, {unit}"] = lambda result: with_error(result.recruitment_time)
    if len(document.design.arms) > 2:
        rows["Efficacy shown for any treatment"] = lambda result: percent_with_error(result.any_shown)
        rows["Type I error rate with the effects assumed"] = lambda result: percent_with_error(result.type_1_error)
    if plan.harm is not False:
        rows[f"A treatment crosses the harm boundary if {null}"] = lambda result: percent_with_error(result.null.harm)
        for pair, arm in enumerate(document.design.arms[1:]):
            if results[0].contrasts[pair].harm.mean > results[0].null.harm.mean + _NOTABLE_HARM:
                rows[f"{arm} crosses the harm boundary"] = partial(_harm_of, pair)
    if plan.drop_arms:
        rows["An arm dropped"] = lambda result: percent_with_error(result.arm_dropped)
    if results[0].imbalance:
        rows["Imbalance"] = lambda result: with_error(result.imbalance)
        note += f" {IMBALANCE}"
    lines = [Line(label, list(map(cell, results))) for label, cell in rows.items()]
    return TextTable("Beside the conventional trial", ["Figure", *(result.title for result in results)], lines, note)


def _harm_of(pair: int, result: GroupSequentialResult) -> str:
    return percent_with_error(result.contrasts[pair].harm)


def _analysis_names(result: GroupSequentialResult) -> list[str]:
    return [*(f"Interim {number}" for number in range(1, len(result.looks))), "Final"]


def _stops(result: GroupSequentialResult, null: str, *, named: bool) -> TextTable:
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


def _boundaries(document: StudyDocument, result: GroupSequentialResult) -> TextTable:
    lines = []
    for name, analysis in zip(_analysis_names(result), result.looks, strict=True):
        efficacy = f"{analysis.boundary:.2f}" if analysis.boundary < _HIGHEST_SHOWN else f"over {_HIGHEST_SHOWN}"
        futility = "none" if analysis.futility_boundary is None else f"{analysis.futility_boundary:z.2f}"
        harm = "none" if analysis.harm_boundary is None else f"{max(analysis.harm_boundary, -_HIGHEST_SHOWN):.2f}"
        lines.append(Line(name, [f"{analysis.outcomes:,}", efficacy, futility, harm]))
    note = "These hold if every analysis is on time. The service works each out from the outcomes that it really has."
    if document.design.outcome_kind.timing.reach(result.looks[0].outcomes, result.participants) < result.participants:
        note = "An interim analysis covers that many participants, from the first, once their follow-up is over."
    elif document.dropout and not document.population.follow_up:
        note += " With dropout, the final analysis has fewer outcomes than shown, and spends the α that is left."
    header = ["Analysis", "Outcomes", "Efficacy above z", "Futility below z", "Harm below z"]
    return TextTable(
        "Boundaries", header, lines, f"{note} Harm is judged on ITT, and is advice: no trial here stops for it."
    )


def _concealment(results: list[GroupSequentialResult]) -> TextTable:
    columns: Cells[GroupSequentialResult] = {
        "Repeated confidence interval covers": lambda result: percent_with_error(result.coverage),
        "Next arm guessed": lambda result: percent_with_error(result.guessable),
    }
    note = (
        "How often a treatment's repeated confidence interval holds its true value at every analysis, and how often "
        "staff who knew every count so far would guess the next arm."
    )
    return by_result("Coverage and concealment", results, columns, note)


def plan_settings(document: StudyDocument, plan: PlanSpec) -> dict[str, str]:
    """The settings that a group-sequential design adds or words differently, by label."""
    design, population = document.design, document.population
    tested = "the effect of treatment received" if plan.estimand == "effect" else "intention to treat"
    futility = "non-binding futility" if plan.futility else "no futility"
    if not isinstance(plan.futility, bool):
        futility += f" below a predictive power of {plan.futility:g}"
    quantity = design.outcome_kind.effect_scale(design.outcome.unit_in_words).quantity
    balance = design.balance.name if design.balance else "blocks"
    arms = []
    for index, arm in enumerate(design.arms):
        share = population.compliance[index][index]
        arms.append(f"{arm} {population.treatment_means[index]:.4g} (taken by {share:.0%} of its arm)")
    return {
        "Allocation": f"{wording.method(design.policy.name, len(design.arms))}, balance {balance}",
        "Test": f"{tested}, margin {plan.margin:g}, one-sided α {plan.alpha:g}, {plan.spending} spending, {futility}",
        "Truth": f"{quantity}: {', '.join(arms)}",
    }
