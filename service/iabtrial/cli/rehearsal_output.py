"""Shows a rehearsed trial in the terminal."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress
from rich.table import Column, Table

from iabtrial.cli.readout_output import print_plan
from iabtrial.simulation.populations.regret import REGRETS
from iabtrial.simulation.rehearsal.run import Rehearsal


@contextmanager
def progress_bar(total: int) -> Iterator[Callable[[], None]]:
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
        task = progress.add_task("Enrolling", total=total)
        yield lambda: progress.advance(task)


def print_rehearsal(result: Rehearsal) -> None:
    console = Console(markup=False, highlight=False, emoji=False)
    trial, analysis = result.trial, result.analysis
    direction = "higher" if analysis.higher_is_better else "lower"
    console.print(
        f"\nSimulated trial {trial.id}: {result.participants:,} participants from {result.source.name}, "
        f"policy {(trial.policy or {}).get('name')}, {direction} is better."
    )
    if result.duration is not None:
        console.print(f"From the first entry to the last report: {_number(result.duration)} {trial.outcome['unit']}.")
    if analysis.plan is not None:
        print_plan(console, analysis, analysis.plan)
    console.print()
    headings = ("Assigned", "Truth", "Estimate", "95% CI", "ITT", "As treated")
    effects = Table("Arm", *(Column(heading, justify="right") for heading in headings), box=None, pad_edge=False)
    rows = [["", "control", "", "", ""]]
    for truth, contrast in zip(result.source.contrasts, analysis.contrasts, strict=True):
        low, high = contrast.effect.interval
        interval = "unbounded" if low is None or high is None else f"{_number(low)} to {_number(high)}"
        estimates = [_number(each.estimate) for each in (contrast.effect, contrast.adaptive_itt, contrast.as_treated)]
        rows.append([_number(truth), estimates[0], interval, *estimates[1:]])
    for flow, row in zip(analysis.flow, rows, strict=True):
        effects.add_row(flow.arm, f"{flow.assigned:,}", *row)
    console.print(effects, "")
    regrets = Table("Regret", Column("Expected total", justify="right"), box=None, pad_edge=False)
    for name, label in REGRETS.items():
        regrets.add_row(label, "not defined" if (value := result.regrets[name]) is None else _number(value))
    console.print(regrets, "")
    warnings = [f"Warning: {warning.message}" for warning in analysis.warnings]
    recommendation = [analysis.stopping.message] if analysis.plan is None else []
    for line in (*recommendation, *warnings, *result.notes):
        console.print(line)
    console.print(
        "The estimates assume that assignment acts only through the treatment taken (the exclusion restriction), that "
        "effects do not depend on compliance type, and that the compliance matrix is invertible."
    )


def _number(value: float | None) -> str:
    if value is None:
        return "none"
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
