"""A trial's results in the order in which a committee reads them.

The Results page, the committee report and the terminal all show this one readout, so they cannot disagree.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import partial
from typing import NamedTuple

from markupsafe import Markup

from iabtrial.display import TextTable
from iabtrial.outcomes import KINDS
from iabtrial.outcomes.summary import DisplayContext, Summary
from iabtrial.reports import baseline, charts, estimates, looks, participants
from iabtrial.reports.conduct import Conduct, moment
from iabtrial.results.document import Analysis, PlanResult
from iabtrial.stats.data import Floats

_SENTENCE = re.compile(r"(?:“[^”]*”|.)+?(?:\.(?= )|$)", re.DOTALL)
"""A full stop inside a quoted name ends nothing."""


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
    counts: dict[str, int]
    sections: list[Section]


def readout(analysis: Analysis, conduct: Conduct | None = None, draws: Floats | None = None) -> Readout:
    """Without `conduct`, it is of a data file. `draws` are the allocation probabilities, for their chart."""
    counts = participants.counts(analysis)
    if counts["Enrolled"]:
        sections = [_warnings(analysis), *_findings(analysis, conduct), *_background(analysis, conduct, draws)]
    else:
        sections = [_rules(analysis, conduct)]
    once = _Once()
    notices = [notice._replace(text=once(notice.text)) for notice in _decision(analysis, conduct)]
    if conduct is not None and conduct.code_breaks:
        notices.append(_code_breaks(conduct.unblinded_participants, conduct.code_breaks[-1].at))
    return Readout(notices, counts, [once.section(section) for section in sections])


def _decision(analysis: Analysis, conduct: Conduct | None) -> Iterator[Notice]:
    plan, stopping = analysis.plan, analysis.stopping
    if plan is not None:
        yield Notice(looks.headline(plan), plan.message, plan.decision != "continue")
        return
    headline = "Conclusion." if stopping.final else f"On the present data: {stopping.recommendation}."
    yield Notice(headline, stopping.message, stopping.rule is not None)
    for crossing in conduct.crossings if conduct else ():
        headline = f"The {crossing.rule} rule was met on {moment(crossing.at)}, at {crossing.outcomes:,} outcomes."
        stands = (
            "This is recorded in the ledger. The error rate covers all looks, so it stands whatever later outcomes "
            "show, unless the data behind it have been corrected."
        )
        yield Notice(headline, f"{crossing.message} {stands}", is_alert=True)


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
    if analysis.outcome is not None:
        outcome = analysis.outcome
        context = DisplayContext(outcome.unit, estimates.precision(analysis), analysis.adaptive)
        shown = KINDS[outcome.kind].display(Summary(outcome.arms, analysis.survival), context)
        textbook_notes = shown.textbook_notes
        section = Section("outcome", f"Outcome by arm: {outcome.name}" if outcome.name else "Outcome by arm")
        section.tables = shown.tables
        if shown.chart is not None:
            section.chart = partial(charts.step_chart, shown.chart)
            section.caption = shown.chart.caption
        yield section

    scale = estimates.scale_in_words(analysis)
    if analysis.adjustment is not None:
        scale += f" {analysis.adjustment.message}"
    title = "Treatment effects"
    if analysis.plan is not None and analysis.plan.looks:
        yield from _looks(analysis, analysis.plan, conduct, scale)
        title = "Treatment effects on all the data"
    if analysis.plan is not None:
        scale += " These figures use the data as they stand, and decide nothing: only a look does."
    yield Section(
        "effects",
        title,
        scale,
        chart=partial(charts.forest_plot, analysis),
        caption="Thick lines are 95% intervals, and thin lines are anytime intervals. An arrow marks an unbounded end.",
        tables=[estimates.main_table(analysis)],
    )
    tables = [estimates.textbook_table(analysis)]
    yield Section("textbook", "Textbook estimates", tables=tables, notes=list(textbook_notes), on_request=True)
    yield _rules(analysis, conduct)


def _looks(analysis: Analysis, plan: PlanResult, conduct: Conduct | None, scale: str) -> Iterator[Section]:
    caption = "A treatment is shown to work when its path passes the upper boundary."
    if plan.upcoming:
        caption += " Later boundaries assume that each look is on time."
    result = looks.result_table(analysis, plan)
    history = looks.looks_table(plan, conduct.look_times if conduct else ())
    chart = partial(looks.path_chart, plan)
    yield Section("result", "The result", scale, chart=chart, caption=caption, tables=[result, history])


def _rules(analysis: Analysis, conduct: Conduct | None) -> Section:
    if conduct is not None:
        lead = "These rules advise, and the committee decides."
    elif analysis.plan is not None:
        lead = "These rules come from the design that was given."
    else:
        lead = "These rules were chosen for this analysis, and may not be the trial's own."
    rules = list(analysis.stopping.rules) or ["No statistical rule is in force."]
    if conduct is not None and conduct.max_participants:
        rules.append(f"Maximum size: {conduct.max_participants:,} participants.")
    has_figures = any(each.estimate is not None for each in analysis.rule_comparisons)
    tables = [estimates.rule_table(analysis)] if has_figures else []
    return Section("rules", "The plan" if analysis.plan else "Stopping rules", lead, rules, tables=tables)


def _background(analysis: Analysis, conduct: Conduct | None, draws: Floats | None) -> Iterator[Section]:
    yield Section("flow", "Participant flow", tables=[participants.flow_table(analysis)])
    if analysis.baseline:
        yield Section("baseline", "Baseline by arm", tables=[baseline.table(analysis)])
    yield Section("compliance", "Compliance matrix", tables=[participants.compliance_table(analysis)])
    if conduct is not None and conduct.enrolment:
        chart = partial(charts.enrolment_chart, conduct.enrolment, conduct.max_participants)
        yield Section("enrolment", "Enrolment over time", chart=chart)
    if draws is not None:
        yield Section(
            "allocation",
            "Allocation probabilities over time",
            chart=partial(charts.allocation_chart, analysis.arms, draws),
            caption="Blocks are shown at their target ratio. In a long trial, each step is the mean of several draws.",
        )
    # The warnings and the participant flow already say how complete the outcomes are.
    diagnostics = [finding.message for finding in analysis.diagnostics if finding.code != "completeness"]
    yield Section("diagnostics", "Diagnostics", points=diagnostics)
    yield Section("assumptions", "Assumptions", points=list(analysis.assumptions))


class _Once:
    """Leaves out each sentence that it has met before: a warning often repeats a diagnostic, or a table's note."""

    def __init__(self) -> None:
        self._said: set[str] = set()

    def __call__(self, text: str) -> str:
        new = []
        for sentence in map(str.strip, _SENTENCE.findall(text)):
            if sentence not in self._said:
                self._said.add(sentence)
                new.append(sentence)
        return " ".join(new)

    def section(self, section: Section) -> Section:
        # What not everyone sees must not take a sentence away from what follows it.
        # Each rule stays whole, though they may have the same error rate.
        said = set(self._said)
        shortened = replace(
            section,
            lead=self(section.lead),
            points=section.points if section.key == "rules" else list(filter(None, map(self, section.points))),
            tables=[replace(table, note=self(table.note)) for table in section.tables],
            notes=list(filter(None, map(self, section.notes))),
        )
        if section.on_request:
            self._said = said
        return shortened
