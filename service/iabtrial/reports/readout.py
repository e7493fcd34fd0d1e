"""A trial's results in the order in which a data monitoring committee (DMC) reads them.

The Results page, the DMC report and the terminal all show this one readout, so they cannot disagree.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import partial
from typing import NamedTuple

from markupsafe import Markup

from iabtrial.display import TextTable
from iabtrial.outcomes import KINDS
from iabtrial.outcomes.summary import DisplayContext, Summary, SummaryDisplay
from iabtrial.reports import charts, estimates, interim_analyses, participants
from iabtrial.reports.conduct import Conduct, moment
from iabtrial.results.document import Analysis, PlanResult
from iabtrial.stats.data import Floats

_CROSSING_STANDS = (
    "This is recorded in the ledger. The type I error rate covers every interim analysis, so it stands whatever later "
    "outcomes show, unless the data behind it have been corrected."
)


class Notice(NamedTuple):
    headline: str
    text: str
    is_alert: bool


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
    """The decision first."""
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
    notices = list(_decision(analysis, conduct))
    if conduct is not None and conduct.code_breaks:
        notices.append(_code_breaks(conduct.unblinded_participants, conduct.code_breaks[-1].at))
    return Readout(notices, enrolled, participants.status_counts(analysis), sections)


def _decision(analysis: Analysis, conduct: Conduct | None) -> Iterator[Notice]:
    plan, stopping = analysis.plan, analysis.stopping
    if plan is not None:
        yield Notice(interim_analyses.headline(plan), plan.message, plan.decision != "continue")
        return
    headline = "Conclusion." if stopping.final else f"On the present data: {stopping.recommendation}."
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
    if analysis.plan is not None and analysis.plan.looks:
        yield _latest_result(analysis, analysis.plan, conduct, " ".join(lead))
        title, lead = "Treatment effects on all the data", []
    if analysis.plan is not None:
        lead.append("These figures use the data as they stand. Only an interim or final analysis decides anything.")
    main, textbook = estimates.estimate_tables(analysis)
    caption = "Thick lines are confidence intervals, and thin lines confidence sequences. An arrow is an unbounded end."
    chart = partial(charts.forest_plot, analysis)
    yield Section("effects", title, " ".join(lead), chart=chart, caption=caption, tables=[main])
    yield Section("textbook", "Textbook estimates", tables=[textbook], notes=list(textbook_notes), on_request=True)


def _outcome(name: str | None, shown: SummaryDisplay) -> Section:
    section = Section("outcome", f"Outcome by arm: {name}" if name else "Outcome by arm", tables=shown.tables)
    if shown.chart is not None:
        section.chart = partial(charts.step_chart, shown.chart)
        section.caption = shown.chart.caption
    return section


def _latest_result(analysis: Analysis, plan: PlanResult, conduct: Conduct | None, lead: str) -> Section:
    caption = "Efficacy is shown when a treatment's path crosses the upper boundary."
    if plan.upcoming:
        caption += " Later boundaries assume that each analysis is on time."
    result = interim_analyses.result_table(analysis, plan)
    history = interim_analyses.history_table(plan, conduct.look_times if conduct else ())
    chart = partial(interim_analyses.path_chart, plan)
    return Section("result", "The result", lead, chart=chart, caption=caption, tables=[result, history])


def _rules(analysis: Analysis, conduct: Conduct | None) -> Section:
    if conduct is not None:
        lead = "These rules advise, and the data monitoring committee (DMC) decides."
    elif analysis.plan is not None:
        lead = "These rules come from the design that was given."
    else:
        lead = "These rules were chosen for this analysis, and may not be the trial's own."
    rules = list(analysis.stopping.rules) or ["No statistical rule is in force."]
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
