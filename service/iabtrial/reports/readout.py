"""A trial's results in the order in which a data monitoring committee (DMC) reads them.

The Results page, the DMC report and the terminal all show this one readout, so they cannot disagree.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import partial
from typing import NamedTuple

from markupsafe import Markup

from iabtrial.display import TextTable
from iabtrial.outcomes import KINDS
from iabtrial.outcomes.summary import DisplayContext, Summary, SummaryDisplay
from iabtrial.reports import charts, estimates, final_result, harm, interim_analyses, participants
from iabtrial.reports.conduct import Conduct, day, moment
from iabtrial.results.document import Analysis, PlanResult
from iabtrial.stats.data import Floats

_CROSSING_STANDS = (
    "This is recorded in the ledger. The type I error rate covers every interim analysis, so it stands whatever later "
    "outcomes show, unless the data behind it have been corrected."
)
_ALERT_RULE = "Harm alert: at any time, a treatment's 95% confidence sequence for ITT is wholly on the side of harm."
_FOREST_CAPTION = (
    "Thick lines are confidence intervals, and thin lines confidence sequences. An arrow is an unbounded end."
)
_UNADJUSTED = "All the data, with no allowance for stopping"


class Notice(NamedTuple):
    headline: str
    text: str
    is_alert: bool
    is_harm: bool = False


@dataclass
class Section:
    key: str
    title: str
    lead: str = ""
    points: list[str] = field(default_factory=list)
    chart: Callable[[], Markup] | None = None
    """Drawn only for a page."""
    caption: str = ""
    tables: list[TextTable] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    on_request: bool = False
    """Folded away on a page, and left out of the terminal, until someone asks."""


@dataclass(frozen=True)
class Readout:
    notices: list[Notice]
    """Any harm first, and then the decision."""
    enrolled: int
    status_counts: dict[str, int]
    sections: list[Section]


def readout(analysis: Analysis, conduct: Conduct | None = None, probabilities: Floats | None = None) -> Readout:
    """Without `conduct`, it is of a data file. The allocation `probabilities` are for their chart."""
    enrolled = sum(map(participants.enrolled, analysis.flow))
    sections = [_rules(analysis, conduct)]
    if enrolled:
        sections = [_warnings(analysis), *_findings(analysis, conduct), *sections]
        sections += _background(analysis, conduct, probabilities)
    notices = [*harm_notices(analysis), *_decision(analysis, conduct), *_lapsed_alerts(analysis, conduct)]
    if conduct is not None and conduct.unmet_request:
        at, why = conduct.unmet_request
        notices.append(Notice(f"No analysis was made for the meeting of {day(at)},", f"since {why}.", is_alert=False))
    if conduct is not None and conduct.code_breaks:
        notices.append(_code_breaks(conduct.unblinded_participants, conduct.code_breaks[-1].at))
    return Readout(notices, enrolled, participants.status_counts(analysis), sections)


def harm_notices(analysis: Analysis) -> list[Notice]:
    found = analysis.harm
    if found is None or not found.arms:
        return []
    return [Notice(harm.headline(found), found.message, is_alert=True, is_harm=True)]


def _lapsed_alerts(analysis: Analysis, conduct: Conduct | None) -> Iterator[Notice]:
    """Explain a letter whose alert has gone by the time that its reader looks."""
    standing = analysis.harm.arms if analysis.harm else []
    for arm, at in (conduct.alerts_raised_at if conduct else {}).items():
        if arm not in standing:
            headline = f"“{arm}” raised the harm alert on {moment(at)}."
            text = "Later outcomes or corrections have weakened the evidence, and it does not raise it now."
            yield Notice(headline, text, is_alert=True)


def _decision(analysis: Analysis, conduct: Conduct | None) -> Iterator[Notice]:
    plan, stopping = analysis.plan, analysis.stopping
    if plan is not None:
        is_alert = plan.decision != "continue"
        yield Notice(interim_analyses.headline(analysis, plan), plan.message, is_alert)
        return
    headline = "Conclusion." if stopping.final else f"On the present data: {stopping.recommendation}."
    if harm_notices(analysis) and stopping.recommendation == "continue":
        headline = "The other rules."
    yield Notice(headline, stopping.message, stopping.rule is not None)
    for position, crossing in enumerate(conduct.crossings if conduct else ()):
        headline = f"The {crossing.rule} rule was met on {moment(crossing.at)}, at {crossing.outcomes:,} outcomes."
        texts = []
        if (crossing.rule, crossing.arm) != (stopping.rule, stopping.arm):
            texts.append(crossing.message)
        if position == 0:
            texts.append(_CROSSING_STANDS)
        yield Notice(headline, " ".join(texts), is_alert=True)


def _code_breaks(people: int, latest: datetime) -> Notice:
    headline = f"The code has been broken for {people:,} {'participant' if people == 1 else 'participants'},"
    return Notice(
        headline, f"most recently on {moment(latest)}. Each reason is at the end of the report.", is_alert=True
    )


def _warnings(analysis: Analysis) -> Section:
    messages = [warning.message for warning in analysis.warnings]
    return Section("warnings", "Warnings", "" if messages else "There are no warnings.", messages)


def _findings(analysis: Analysis, conduct: Conduct | None) -> Iterator[Section]:
    textbook_notes: Sequence[str] = ()
    if (outcome := analysis.outcome) is not None:
        context = DisplayContext(outcome.unit, estimates.precision(analysis), analysis.adaptive)
        shown = KINDS[outcome.kind].display(Summary(outcome.arms, analysis.survival), context)
        textbook_notes = shown.textbook_notes
        yield _outcome(outcome.name, shown)

    title, lead = "Treatment effects", [estimates.scale_in_words(analysis)]
    if analysis.adjustment is not None:
        lead.append(analysis.adjustment.message)
    plan = analysis.plan
    main, textbook = estimates.estimate_tables(analysis)
    if plan is not None and plan.looks:
        yield _result(analysis, plan, conduct, " ".join(lead))
        title, lead = "Treatment effects on all the data", []
    if plan is not None and plan.final is not None:
        tables = [interim_analyses.latest_table(analysis, plan), replace(main, title=_UNADJUSTED, shows_title=True)]
        yield Section("other", "Other intervals, which are not the result", tables=tables, on_request=True)
    else:
        if plan is not None:
            lead.append("These figures use the data as they stand. Only an interim or final analysis decides anything.")
        chart = partial(charts.forest_plot, analysis)
        yield Section("effects", title, " ".join(lead), chart=chart, caption=_FOREST_CAPTION, tables=[main])
    yield Section("textbook", "Textbook estimates", tables=[textbook], notes=list(textbook_notes), on_request=True)


def _outcome(name: str | None, shown: SummaryDisplay) -> Section:
    section = Section("outcome", f"Outcome by arm: {name}" if name else "Outcome by arm", tables=shown.tables)
    if shown.chart is not None:
        section.chart = partial(charts.step_chart, shown.chart)
        section.caption = shown.chart.caption
    return section


def result_tables(analysis: Analysis, plan: PlanResult, times: Sequence[datetime] = ()) -> list[TextTable]:
    """The final result or, until there is one, the latest analysis. Then the course of the trial so far."""
    if plan.final is not None:
        tables = [final_result.table(analysis, plan, plan.final)]
    else:
        tables = [interim_analyses.latest_table(analysis, plan)]
    if plan.conditional_power:
        tables.append(interim_analyses.conditional_power_table(analysis, plan))
    return [*tables, interim_analyses.history_table(analysis, plan, times)]


def _result(analysis: Analysis, plan: PlanResult, conduct: Conduct | None, lead: str) -> Section:
    caption = "Efficacy is shown when a treatment's path crosses the upper boundary."
    if analysis.harm is not None and analysis.harm.looks:
        caption += " The lowest is for harm, and a cross marks a z of ITT that fell below it."
    if plan.upcoming:
        caption += " Later boundaries assume that each analysis is on time."
    title = "The result" if plan.final is None else final_result.title(plan.final)
    tables = result_tables(analysis, plan, conduct.look_times if conduct else ())
    chart = partial(interim_analyses.path_chart, analysis, plan)
    return Section("result", title, lead, chart=chart, caption=caption, tables=tables)


def _rules(analysis: Analysis, conduct: Conduct | None) -> Section:
    if conduct is not None:
        lead = "These rules advise, and the data monitoring committee (DMC) decides."
    elif analysis.plan is not None:
        lead = "These rules come from the design that was given."
    else:
        lead = "These rules were chosen for this analysis, and may not be the trial's own."
    rules = list(analysis.stopping.rules) or ["No stopping rule is in force."]
    if analysis.harm is not None:
        rules.append(_ALERT_RULE if analysis.harm.arms else f"{_ALERT_RULE} {analysis.harm.message}")
    if conduct is not None and conduct.max_participants:
        rules.append(f"Maximum sample size: {conduct.max_participants:,} participants.")
    has_figures = any(each.estimate is not None for each in analysis.rule_comparisons)
    tables = [estimates.rule_table(analysis)] if has_figures else []
    title = "Group-sequential design" if analysis.plan else "Stopping rules"
    return Section("rules", title, lead, rules, tables=tables)


def _background(analysis: Analysis, conduct: Conduct | None, probabilities: Floats | None) -> Iterator[Section]:
    yield Section("flow", "Participant flow", tables=[participants.flow_table(analysis)])
    if analysis.baseline:
        yield Section("baseline", "Baseline by arm", tables=[participants.baseline_table(analysis)])
    yield Section("compliance", "Compliance matrix", tables=[participants.compliance_table(analysis)])
    if conduct is not None and conduct.enrolment:
        chart = partial(charts.enrolment_chart, conduct.enrolment, conduct.max_participants)
        yield Section("enrolment", "Enrolment over time", chart=chart)
    if probabilities is not None:
        yield Section(
            "allocation",
            "Allocation probabilities over time",
            chart=partial(charts.allocation_chart, analysis.arms, probabilities),
            caption="Blocks are shown at their target ratio. In a long trial, each step averages several participants.",
        )
    # A warning repeats the diagnostic that has its code, and the participant flow covers completeness.
    told = {"completeness", *(warning.code for warning in analysis.warnings)}
    diagnostics = [finding.message for finding in analysis.diagnostics if finding.code not in told]
    yield Section("diagnostics", "Diagnostics", points=diagnostics)
    yield Section("assumptions", "Assumptions", points=list(analysis.assumptions))
