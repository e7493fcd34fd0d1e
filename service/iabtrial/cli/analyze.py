"""`iabtrial analyze`: the analysis of a trial's data file."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from iabtrial.cli.file_options import file_options

if TYPE_CHECKING:
    from iabtrial.analysis import Analysis


@file_options
def analyze(
    file: Annotated[
        Path, typer.Argument(help="An export, or a table with the columns assigned, received and outcome.")
    ],
    control: Annotated[
        str | None, typer.Option(metavar="ARM", help="Default: the first p_<arm> column, or an arm named control.")
    ] = None,
    lower_is_better: Annotated[bool, typer.Option("--lower-is-better", help="Lower outcomes are better.")] = False,
    planned_size: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Tunes anytime intervals; fix it in advance. Default: 1000.")
    ] = None,
    off_protocol: Annotated[
        Literal["exclude", "control"] | None,
        typer.Option(help="How those who took none of the treatments enter the effects. Default: exclude."),
    ] = None,
    design: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The design or GET /trials/{id} as JSON, for its plan or rules."),
    ] = None,
    closed_arm: Annotated[
        list[str] | None, typer.Option(metavar="ARM", help="An arm that is closed to enrolment. Repeat for each.")
    ] = None,
    covariate: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN", help="Adjust for a column from before the draw. Repeat for each."),
    ] = None,
    factor: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN", help="The same, with each value a level even if a number.")
    ] = None,
    horizon: Annotated[
        float | None, typer.Option(metavar="T", help="Analyse the columns time and event, up to this time.")
    ] = None,
    measure: Annotated[
        Literal["restricted_mean", "event_free"] | None,
        typer.Option(help="What is compared at the horizon. Default: restricted_mean."),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the analysis document as JSON.")] = False,
    report: Annotated[Path | None, typer.Option(metavar="FILE.html", help="Write the committee report.")] = None,
    *,
    reading: dict[str, Any],
) -> None:
    """Estimate treatment effects from a data file, with intervals that stay valid under adaptive allocation."""
    import json

    from iabtrial import analysis

    result = analysis.analyze(
        file,
        control=control,
        lower_is_better=lower_is_better,
        planned_size=planned_size,
        off_protocol=off_protocol,
        design=design,
        closed_arms=closed_arm or (),
        covariates=covariate or (),
        factors=factor or (),
        horizon=horizon,
        measure=measure,
        report=report,
        **reading,
    )
    if as_json:
        print(json.dumps(result.model_dump(), indent=2))
    else:
        _show(result)
    if report:
        print(f"Wrote {report}", file=sys.stderr)


def _show(analysis: "Analysis") -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table

    from iabtrial.cli.plan_output import print_plan
    from iabtrial.cli.survival_output import print_survival
    from iabtrial.reports import baseline, estimates

    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")
    console = Console(markup=False, emoji=False, highlight=False)

    def section(title: str, lines: list[str]) -> None:
        console.print(f"\n{title}", style="bold")
        grid = Table.grid(padding=(0, 1))
        grid.add_column()
        grid.add_column(overflow="fold")
        for line in lines:
            grid.add_row("-", line)
        console.print(grid)

    assigned = sum(arm.assigned for arm in analysis.flow)
    better = "Higher" if analysis.higher_is_better else "Lower"
    console.print(f"{analysis.n:,} of {assigned:,} participants have a treatment and an outcome. {better} is better.")
    if analysis.adjustment is not None:
        console.print(analysis.adjustment.message)
    if analysis.plan is not None:
        print_plan(console, analysis.plan, analysis.control)
    print_survival(console, analysis)
    for contrast in analysis.contrasts:
        console.print(f"\n{contrast.arm} minus {analysis.control}", style="bold")
        table = Table("", box=box.SIMPLE_HEAD, show_edge=False)
        for heading in ("Estimate", "95% interval", "Anytime interval"):
            table.add_column(heading, justify="right", overflow="fold")
        rows = estimates.rows(analysis, contrast)
        for row in rows:
            table.add_row(row.label, *row.cells)
        console.print(table)
        for reason in dict.fromkeys(row.reason for row in rows if row.reason):
            console.print(f" {reason}")
    if analysis.plan is None:
        lead = "Conclusion" if analysis.stopping.final else analysis.stopping.recommendation.capitalize()
        section("Stopping", [f"{lead}. {analysis.stopping.message}"])
    else:
        section("The plan", analysis.stopping.rules)
    if analysis.warnings:
        section("Warnings", [warning.message for warning in analysis.warnings])
    if analysis.baseline:
        console.print("\nBaseline by arm", style="bold")
        table = Table("", box=box.SIMPLE_HEAD, show_edge=False)
        for arm in analysis.arms:
            table.add_column(arm, justify="right", overflow="fold")
        for label, cells, is_part in baseline.rows(analysis):
            table.add_row(f"  {label}" if is_part else label, *cells)
        console.print(table)
    section("Diagnostics", [finding.message for finding in analysis.diagnostics])
    meanings = [f"{label}: {meaning}" for label, meaning in estimates.meanings(analysis).items()]
    section("Reading the tables", [*meanings, estimates.intervals_note(analysis)])
    section("Assumptions", analysis.assumptions)
