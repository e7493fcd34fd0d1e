"""A design study in words and tables, for the terminal and the report alike."""

from typing import NamedTuple

from iabtrial.display import TextTable
from iabtrial.reports.design_summary.group_sequential import conclusion, group_sequential_tables, plan_settings
from iabtrial.reports.design_summary.open_ended import open_ended_tables
from iabtrial.simulation.study.document import StudyDocument


class StudySummary(NamedTuple):
    conclusion: list[str]
    """The answer in a few sentences. An open-ended design has none."""
    settings: dict[str, str]
    tables: list[TextTable]


def study_summary(document: StudyDocument) -> StudySummary:
    plan, settings = document.design.plan, _settings(document)
    if plan is None:
        return StudySummary([], settings, open_ended_tables(document))
    tables = group_sequential_tables(document, plan)
    return StudySummary(conclusion(document, plan), settings | plan_settings(document, plan), tables)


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
