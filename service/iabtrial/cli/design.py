"""`iabtrial design`: simulate a trial's operating characteristics before anyone is enrolled."""

import json
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from iabtrial.errors import InvalidInput

if TYPE_CHECKING:
    from iabtrial.domain.design import Design
    from iabtrial.simulation.design import Progress
    from iabtrial.simulation.populations import Population


def _option(metavar: str, description: str, **limits: Any) -> Any:
    return typer.Option(metavar=metavar, help=description, **limits)


def design(
    population: Annotated[str, _option("NAME|FILE", "A built-in population, such as kallus-2, or a JSON file.")],
    policy: Annotated[list[str] | None, _option("SPEC", "Repeat to compare. Default: the trial's policy.")] = None,
    trial: Annotated[Path | None, _option("FILE", "The JSON design that POST /trials takes.")] = None,
    participants: Annotated[int | None, _option("N", "Default: the trial's size, or 1,000.", min=1, max=10**7)] = None,
    replicates: Annotated[int, _option("R", "Simulated trials for each policy.", min=1, max=10**7)] = 1000,
    seed: Annotated[int, _option("S", "The same seed gives the same results.", min=0)] = 1,
    min_probability: Annotated[float | None, _option("P", "The floor under each arm. Default: 0.2 / arms.")] = None,
    burn_in: Annotated[int | None, _option("N", "Assignments in blocks first. Default: 10 for each arm.")] = None,
    update_every: Annotated[int | None, _option("K", "Assignments between looks at outcomes. Default: 1.")] = None,
    delay: Annotated[int, _option("N", "Participants assigned before an outcome is known.", min=0)] = 0,
    dropout: Annotated[float, _option("P", "The chance that an outcome never arrives.")] = 0.0,
    drift: Annotated[float | None, _option("D", "The rise in mean outcome from first participant to last.")] = None,
    target_power: Annotated[float | None, _option("P", "Also find the size that reaches this power.")] = None,
    workers: Annotated[int, _option("N", "Local processes.", min=1, max=256)] = 1,
    scheduler: Annotated[str | None, _option("ADDRESS", "Run on this Dask cluster instead.")] = None,
    regret_only: Annotated[bool, typer.Option("--regret-only", help="Skip intervals and stopping rules.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON document.")] = False,
    report: Annotated[Path | None, _option("FILE.html", "Also write a self-contained report.")] = None,
) -> None:
    """Simulate how a trial will behave under each policy, beside equal allocation."""
    # The matrices are tiny, so BLAS threads would only take cores from the workers.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from iabtrial.simulation.design import Study
    from iabtrial.simulation.populations import load_population
    from iabtrial.simulation.workers import cluster, local_cores

    if report and (report.is_dir() or not os.access(report.parent, os.W_OK | os.X_OK)):
        raise InvalidInput(f"Cannot write the report to {report}. Give a file name in a folder that exists.")
    people = load_population(population)
    plan = _read_design(trial, people, min_probability=min_probability, burn_in=burn_in, update_every=update_every)
    study = Study(
        population=people if drift is None else people.with_drift(drift),
        design=plan,
        policies=policy or (),
        participants=participants or plan.max_participants or plan.stopping_rule.planned_size,
        replicates=replicates,
        seed=seed,
        delay=delay,
        dropout=dropout,
        regret_only=regret_only,
        target_power=target_power,
    )
    with cluster(scheduler) if scheduler else local_cores(workers) as run, _progress_bar() as progress:
        document = study.run(run, progress)
    if as_json:
        print(json.dumps(document, allow_nan=False))
    else:
        _print_tables(document)
    if report:
        from iabtrial.reports.design_report import design_report

        report.write_text(design_report(document), encoding="utf-8")
        typer.echo(f"Wrote {report}", err=True)


def _read_design(path: Path | None, population: "Population", **flags: float | None) -> "Design":
    """The trial file, or the defaults for the population's arms, with any flags that were given on top."""
    from iabtrial.domain.design import Design
    from iabtrial.domain.values import parse

    if path is None:
        kind = "binary" if population.binary else "continuous"
        plan = parse(Design, {"id": "design-study", "arms": population.arms, "outcome": {"kind": kind}})
    else:
        from iabtrial.files.files import read_json

        document = read_json(path)
        try:
            plan = parse(Design, document)
        except InvalidInput as error:
            raise InvalidInput(f"{path}: {error.message}") from None
    return parse(Design, plan.model_dump() | {name: value for name, value in flags.items() if value is not None})


@contextmanager
def _progress_bar() -> Iterator["Progress"]:
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    console = Console(stderr=True)
    # Refreshing by hand starts no thread, so workers can still be forked.
    with Progress(console=console, auto_refresh=False, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("")

        def stage(description: str, total: int) -> Callable[[int], None]:
            bar.reset(task, description=escape(description), total=total)
            return lambda done: bar.update(task, advance=done, refresh=True)

        yield stage


def _print_tables(document: dict[str, Any]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table

    from iabtrial.reports.design_tables import settings, tables

    console = Console(markup=False, emoji=False, highlight=False)
    for label, value in settings(document).items():
        console.print(f"{label}: {value}")
    console.print("Figures are means ± Monte Carlo standard errors.")
    for table in tables(document):
        first, *others = table.header
        columns = [Column(label, justify="right", overflow="fold") for label in others]
        grid = Table(Column(first, overflow="fold"), *columns, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for row in table.rows:
            grid.add_row(*row)
        console.print(f"\n{table.title}", style="bold")
        console.print(grid)
        console.print(table.note, style="dim")
    for warning in document["warnings"]:
        console.print(f"\nWarning: {warning['message']}")
