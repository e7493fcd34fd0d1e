"""A design study in words and tables, for the terminal and the report alike."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

from iabtrial.display import NOT_ESTIMABLE, Line, TextTable
from iabtrial.domain.design.plan import PlanSpec
from iabtrial.reports import wording
from iabtrial.simulation.study.document import (
    GroupSequentialResult,
    NotEstimable,
    OpenEndedResult,
    Result,
    SampleSize,
    SimulatedMean,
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
_HIGHEST_SHOWN = 10
"""No trial reaches a boundary above this, and its digits say nothing."""
_NOTABLE_HARM = 0.02


class StudySummary(NamedTuple):
    conclusion: list[str]
    """The answer in a few sentences. An open-ended design has none."""
    settings: dict[str, str]
    tables: list[TextTable]


def study_summary(document: StudyDocument) -> StudySummary:
    plan, settings = document.design.plan, _settings(document)
    if plan is None:
        return StudySummary([], settings, _open_ended_tables(document))
    results = document.group_sequential
    null = "no treatment beats the margin" if plan.margin else "no treatment works"
    alike = [each for each in results if not each.conventional and each.adjusted == results[0].adjusted]
    tables = [
        _side_by_side(document, plan, null),
        *(_stops(result, null, named=len(alike) > 1) for result in alike),
        _boundaries(document, results[0]),
        *_allocation_tables(document),
        _concealment(results),
        *_sample_size_tables(document),
    ]
    return StudySummary(_conclusion(document, plan, null), settings | _plan_settings(document, plan), tables)


# Any design


def _number(figure: SimulatedMean | NotEstimable | None) -> str:
    """A mean with its standard error, to the precision that the error allows."""
    if not isinstance(figure, SimulatedMean):
        return NOT_ESTIMABLE
    mean, se = figure.mean, figure.se or 0
    if se <= 1e-9 * abs(mean):
        return f"{mean:,.0f}" if abs(mean) >= 1000 else f"{mean:.4g}"
    places = max(0, -math.floor(math.log10(max(se, abs(mean) / 1000) / 2)))
    return f"{mean:z,.{places}f} ± {se:,.{places}f}"


def _percent(figure: SimulatedMean) -> str:
    error = "" if figure.se is None else f" ± {100 * figure.se:.1f}"
    return f"{100 * figure.mean:.1f}%{error}"


def _by_result(title: str, results: Sequence[R], columns: Cells[R], note: str) -> TextTable:
    lines = [Line(result.title, [cell(result) for cell in columns.values()]) for result in results]
    return TextTable(title, ["Design", *columns], lines, note)


def _allocation_tables(document: StudyDocument) -> list[TextTable]:
    regrets: Cells[Result] = {
        "ITT": lambda result: _number(result.itt_regret),
        "Static": lambda result: _number(result.static_treatment_regret),
        "Latent-class": lambda result: _number(result.latent_class_regret),
        "Compliers'": lambda result: _number(result.compliers_regret),
    }
    note = (
        "Outcome lost over those enrolled, in the outcome's units; lower is better. ITT compares with always "
        "assigning the best arm, static with everyone taking the best treatment, latent-class with each type "
        "taking its own best, and compliers' with the best treatment for those who take what they are assigned."
    )
    shares = [Line(result.title, list(map(_percent, result.arm_shares.values()))) for result in document.results]
    best = f"Best treatment: {', '.join(document.population.best)}."
    return [
        _by_result("Regret", document.results, regrets, note),
        TextTable("Share assigned to each arm", ["Design", *document.design.arms], shares, best),
    ]


def _sample_size_tables(document: StudyDocument) -> list[TextTable]:
    searches = [(result.title, result.sample_size) for result in document.results if result.sample_size]
    if not searches:
        return []
    lines = []
    for title, search in searches:
        size = f"{search.participants:,}" if search.participants else f"over {search.tried[-1].participants:,}"
        power = f"{search.power.mean:.1%}" if search.method == "computed" else _percent(search.power)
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


def _settings(document: StudyDocument) -> dict[str, str]:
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


# An open-ended design


def _open_ended_tables(document: StudyDocument) -> list[TextTable]:
    results = [result for result in document.results if isinstance(result, OpenEndedResult)]
    analysed = [result for result in results if isinstance(result, StoppingRulesResult)]
    columns: Cells[OpenEndedResult] = {
        "Best by 2SLS": lambda result: _percent(result.correct_selection),
        "Worse arm larger": lambda result: _percent(result.worse_arm_larger),
        "Next arm guessed": lambda result: _percent(result.guessable),
    }
    note = (
        "How often the final 2SLS estimate picks a best treatment, how often a worse treatment is assigned more "
        "participants than the best, and how often staff who knew all the data so far would guess the next arm."
    )
    tables = [*_allocation_tables(document), _by_result("Selection and allocation", results, columns, note)]
    if results[0].imbalance:
        tables.append(
            _by_result("Balance", results, {"Imbalance": lambda result: _number(result.imbalance)}, IMBALANCE)
        )
    if analysed:
        tables += [_stopping(document, analysed), _coverage(analysed), _bias(analysed, document.design.arms[0])]
    return tables + _sample_size_tables(document)


def _stopping(document: StudyDocument, results: list[StoppingRulesResult]) -> TextTable:
    columns: dict[str, Callable[[StoppingRulesResult], str]] = {}
    if "no_look" not in [warning.code for warning in document.warnings]:
        columns["Power"] = lambda result: _percent(result.power)
        columns["False stop"] = lambda result: _percent(result.false_stop)
    columns["Power of the final test"] = lambda result: _percent(result.final_test_power)
    if document.design.stopping.futility_margin is not None:
        columns["Futility"] = lambda result: _percent(result.futility_stop)
    if document.design.stopping.equivalence_margin is not None:
        columns["Equivalence"] = lambda result: _percent(result.equivalence_stop)
    columns["Expected sample size"] = lambda result: _number(result.stopped_at)
    note = (
        "Power is the chance of stopping for the one best treatment, and a false stop is a stop for any other. "
        "The final test makes the same comparisons once, with every outcome and no interim analysis. "
        "The sample size is the number assigned when a rule is first met, or all of them if none is."
    )
    return _by_result("Stopping", results, columns, note)


def _coverage(results: list[StoppingRulesResult]) -> TextTable:
    columns: Cells[StoppingRulesResult] = {
        "Best by analysis": lambda result: _percent(result.analysis_selection),
        "Confidence interval": lambda result: _percent(result.coverage),
        "Confidence sequence": lambda result: _percent(result.anytime_coverage),
        "Textbook 2SLS": lambda result: _percent(result.tsls_coverage),
        "Unbounded": lambda result: _percent(result.unbounded),
    }
    note = (
        "How often the final analysis picks a best treatment, and how often each 95% interval covers the truth, "
        "averaged over the contrasts with control. A confidence sequence must cover it at every check. The last "
        "column is the share of confidence intervals with no bounds, which always cover."
    )
    return _by_result("Selection and coverage of the analysis", results, columns, note)


def _bias(results: list[StoppingRulesResult], control: str) -> TextTable:
    lines = []
    for result in results:
        for each in result.contrasts:
            median = NOT_ESTIMABLE if each.median_bias is None else f"{each.median_bias:.2g}"
            cells = [each.arm, f"{each.truth:.4g}", _number(each.bias), median, _number(each.bias_at_stop)]
            lines.append(Line(result.title, cells))
    return TextTable(
        f"Bias of each effect of treatment received, against {control}",
        ["Design", "Arm", "Truth", "Mean", "Median", "Mean at stop"],
        lines,
        "Estimate minus truth, over the trials that have an estimate. With a weak instrument a few wild estimates "
        "can swamp the mean, so read the median too.",
    )


# A group-sequential design, beside the conventional trial


def _conclusion(document: StudyDocument, plan: PlanSpec, null: str) -> list[str]:
    results = document.group_sequential
    ours = results[0]
    like_for_like = [each for each in results if each.conventional and each.adjusted == ours.adjusted]
    conventional = (like_for_like or results)[-1]
    comparison = f"{_comparison(ours, conventional)} {_follow_up_assumed(document)}"
    sentences = [_answer(ours), comparison, *_saved_by_adjusting(results)]
    sentences.append(
        f"If {null}, the expected sample size is {ours.null.stopped_at.mean:,.0f}. The one-sided family-wise type I "
        f"error rate is set at {100 * plan.alpha:g}%, and in these simulations was {_percent(ours.null.type_1_error)}."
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
        "Power": lambda result: _percent(result.power),
        "Maximum sample size": lambda result: f"{result.participants:,}",
        "Expected sample size": lambda result: _number(result.stopped_at),
        f"Type I error rate if {null}": lambda result: _percent(result.null.type_1_error),
        f"Expected sample size if {null}": lambda result: _number(result.null.stopped_at),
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
        rows[f"Mean duration, {unit}"] = lambda result: _number(result.duration)
        rows[f"Mean time recruiting, {unit}"] = lambda result: _number(result.recruitment_time)
    if len(document.design.arms) > 2:
        rows["Efficacy shown for any treatment"] = lambda result: _percent(result.any_shown)
        rows["Type I error rate with the effects assumed"] = lambda result: _percent(result.type_1_error)
    if plan.harm is not False:
        rows[f"A treatment crosses the harm boundary if {null}"] = lambda result: _percent(result.null.harm)
        for pair, arm in enumerate(document.design.arms[1:]):
            if results[0].contrasts[pair].harm.mean > results[0].null.harm.mean + _NOTABLE_HARM:
                rows[f"{arm} crosses the harm boundary"] = partial(_harm_of, pair)
    if plan.drop_arms:
        rows["An arm dropped"] = lambda result: _percent(result.arm_dropped)
    if results[0].imbalance:
        rows["Imbalance"] = lambda result: _number(result.imbalance)
        note += f" {IMBALANCE}"
    lines = [Line(label, list(map(cell, results))) for label, cell in rows.items()]
    return TextTable("Beside the conventional trial", ["Figure", *(result.title for result in results)], lines, note)


def _harm_of(pair: int, result: GroupSequentialResult) -> str:
    return _percent(result.contrasts[pair].harm)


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
        "Repeated confidence interval covers": lambda result: _percent(result.coverage),
        "Next arm guessed": lambda result: _percent(result.guessable),
    }
    note = (
        "How often a treatment's repeated confidence interval holds its true value at every analysis, and how often "
        "staff who knew every count so far would guess the next arm."
    )
    return _by_result("Coverage and concealment", results, columns, note)


def _plan_settings(document: StudyDocument, plan: PlanSpec) -> dict[str, str]:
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
