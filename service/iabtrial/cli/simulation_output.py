"""Shows a design study or a rehearsal in the terminal."""

from typing import TYPE_CHECKING

from rich.console import Console

from iabtrial.cli.readout_output import print_plan, print_table
from iabtrial.display import Line, TextTable, decimals_for, interval_text, number
from iabtrial.reports.design_summary import study_summary
from iabtrial.reports.readout import harm_notices
from iabtrial.simulation.populations.regret import REGRETS
from iabtrial.simulation.study.document import StudyDocument

if TYPE_CHECKING:
    from iabtrial.simulation.rehearsal.run import Rehearsal


def print_study(document: StudyDocument) -> None:
    summary = study_summary(document)
    console = Console(markup=False, emoji=False, highlight=False)
    for sentence in summary.conclusion:
        console.print(f"{sentence}\n", style="bold")
    for warning in document.warnings:
        console.print(f"Warning: {warning.message}\n")
    for label, value in summary.settings.items():
        console.print(f"{label}: {value}")
    console.print("Figures are means ± Monte Carlo standard errors.")
    for table in summary.tables:
        console.print(f"\n{table.title}", style="bold")
        print_table(console, table)
        console.print(table.note, style="dim")


def print_rehearsal(result: "Rehearsal") -> None:
    console = Console(markup=False, highlight=False, emoji=False)
    trial, analysis = result.trial, result.analysis
    direction = "higher" if analysis.higher_is_better else "lower"
    console.print(
        f"\nSimulated trial {trial.id}: {result.participants:,} participants from {result.source.name}, "
        f"policy {(trial.policy or {}).get('name')}, {direction} is better."
    )
    if result.duration is not None:
        console.print(f"From the first entry to the last report: {_number(result.duration)} {trial.outcome['unit']}.")
    for notice in harm_notices(analysis):
        console.print(f"\n{notice.headline} {notice.text}", style="bold")
    if analysis.plan is not None:
        print_plan(console, analysis, analysis.plan)
    console.print()
    print_table(console, _effects(result))
    console.print()
    regrets = [Line(label, [_number(result.regrets[name], "not defined")]) for name, label in REGRETS.items()]
    print_table(console, TextTable("Regret", ["Regret", "Expected total"], regrets))
    console.print()
    warnings = [f"Warning: {warning.message}" for warning in analysis.warnings]
    recommendation = [analysis.stopping.message] if analysis.plan is None else []
    for line in (*recommendation, *warnings, *result.notes):
        console.print(line)
    console.print(
        "The estimates assume that assignment acts only through the treatment taken (the exclusion restriction), that "
        "effects do not depend on compliance type, and that the compliance matrix is invertible."
    )


def _effects(result: "Rehearsal") -> TextTable:
    control, *treatments = result.analysis.flow
    lines = [Line(control.arm, [f"{control.assigned:,}", "", "control", "", "", ""])]
    for flow, truth, contrast in zip(treatments, result.source.contrasts, result.analysis.contrasts, strict=True):
        others = [_number(each.estimate) for each in (contrast.adaptive_itt, contrast.as_treated)]
        interval = interval_text(contrast.effect.interval, decimals_for(abs(contrast.effect.estimate or 0)))
        lines.append(
            Line(flow.arm, [f"{flow.assigned:,}", _number(truth), _number(contrast.effect.estimate), interval, *others])
        )
    header = ["Arm", "Assigned", "Truth", "Estimate", "95% confidence interval", "ITT", "As treated"]
    return TextTable("Effects", header, lines)


def _number(value: float | None, absent: str = "none") -> str:
    return absent if value is None else number(value, decimals_for(abs(value)))
