"""`iabtrial design`: simulate a trial's operating characteristics before anyone is enrolled."""

import json
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from iabtrial.simulation import Progress

USUAL_POWER = 0.8
REPLICATES_FOR_A_SIZE = 4000
"""In each run of a search, and in the study at the size that it finds. They give the power to about 0.6 points."""
REPLICATES_FOR_TWO_ARMS = 2000
"""Their size is computed, so the study only checks it."""


def _option(metavar: str, description: str, **limits: Any) -> Any:
    return typer.Option(metavar=metavar, help=description, **limits)


def design(
    context: typer.Context,
    mean: Annotated[list[str] | None, _option("ARM=X", "The mean outcome on each treatment, control first.")] = None,
    sd: Annotated[float | None, _option("X", "The outcome's standard deviation on one treatment.")] = None,
    rate: Annotated[list[str] | None, _option("ARM=P", "Or the event rate on each treatment, control first.")] = None,
    event_free: Annotated[
        list[str] | None,
        _option("ARM=P", "Or the share event-free at the horizon. ARM=P/Q gives it half-way, too."),
    ] = None,
    median: Annotated[list[str] | None, _option("ARM=T", "Or the median time to the event, control first.")] = None,
    hazard_ratio: Annotated[
        list[str] | None, _option("ARM=X", "With either for the control: a treatment's hazard, over the control's.")
    ] = None,
    horizon: Annotated[float | None, _option("T", "When event times are compared. Default: the trial's.")] = None,
    unit: Annotated[str | None, _option("days|weeks|months|years", "Of every time. Default: days.")] = None,
    measure: Annotated[str | None, _option("restricted_mean|event_free", "What is compared there.")] = None,
    recruitment_rate: Annotated[float | None, _option("X", "Participants enrolled in each unit of that time.")] = None,
    report_delay: Annotated[float | None, _option("T", "How late event-free reports are, on average.")] = None,
    takes: Annotated[
        list[str] | None,
        _option("ARM=P", "The share of an arm who take its treatment. Default: 1. ARM:OTHER=P for those who cross."),
    ] = None,
    population: Annotated[str | None, _option("NAME|FILE", "Or a built-in population, or a JSON file.")] = None,
    lower_is_better: Annotated[bool, typer.Option("--lower-is-better", help="As for pain or deaths.")] = False,
    plan: Annotated[bool, typer.Option("--plan", help="Make it group-sequential. Stated outcomes do.")] = False,
    alpha: Annotated[float | None, _option("P", "One-sided family-wise type I error rate. Default: 0.025.")] = None,
    looks: Annotated[int | None, _option("N", "Analyses, interim and final. Default: 10.")] = None,
    margin: Annotated[float | None, _option("X", "The advantage to beat. Negative for non-inferiority.")] = None,
    estimand: Annotated[str | None, _option("effect|itt", "Treatment received (the default), or ITT.")] = None,
    spending: Annotated[str | None, _option("NAME", "obrien-fleming (the default), pocock or haybittle-peto.")] = None,
    futility: Annotated[
        float | None, _option("P", "The predictive power below which a treatment is futile, or 0 for no futility.")
    ] = None,
    write: Annotated[Path | None, _option("FILE.json", "Write the trial file, as POST /trials takes it.")] = None,
    policy: Annotated[list[str] | None, _option("SPEC", "Repeat to compare. Default: the trial's policy.")] = None,
    trial: Annotated[Path | None, _option("FILE", "The JSON design that POST /trials takes.")] = None,
    participants: Annotated[
        int | None, _option("N", "Maximum sample size. Default: the trial's, or found.", min=1, max=10**7)
    ] = None,
    replicates: Annotated[int, _option("R", "Simulated trials for each policy.", min=1, max=10**7)] = 1000,
    seed: Annotated[int, _option("S", "The same seed gives the same results.", min=0)] = 1,
    min_probability: Annotated[float | None, _option("P", "The floor under each arm. Default: 0.2 / arms.")] = None,
    burn_in: Annotated[int | None, _option("N", "Assignments in blocks first. Default: 10 for each arm.")] = None,
    update_every: Annotated[int | None, _option("K", "Assignments between policy updates. Default: 1.")] = None,
    delay: Annotated[int, _option("N", "Participants assigned before an outcome is known.", min=0)] = 0,
    dropout: Annotated[float, _option("P", "The share with no outcome, or lost by the horizon.")] = 0.0,
    drift: Annotated[float | None, _option("D", "The rise in mean outcome from first participant to last.")] = None,
    target_power: Annotated[
        float | None,
        _option("P", "Find the sample size for this power. Default: 0.8, if it is group-sequential with no size."),
    ] = None,
    workers: Annotated[int, _option("N", "Local processes.", min=1, max=256)] = 1,
    scheduler: Annotated[str | None, _option("ADDRESS", "Run on this Dask cluster instead.")] = None,
    regret_only: Annotated[bool, typer.Option("--regret-only", help="Skip the analysis and stopping rules.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON document.")] = False,
    report: Annotated[Path | None, _option("FILE.html", "Also write a self-contained report.")] = None,
) -> None:
    """Find a trial's sample size, and simulate its operating characteristics.

    \b
    iabtrial design --mean control=50 --mean drug=54 --sd 10 --takes drug=0.7 --write trial.json
    iabtrial design --rate usual=0.3 --rate new=0.2 --lower-is-better --report design.html
    iabtrial design --event-free usual=0.6 --event-free new=0.7 --horizon 365 --recruitment-rate 1
    iabtrial design --median usual=14 --hazard-ratio new=0.7 --horizon 24 --unit months --recruitment-rate 15
    """
    # The matrices are tiny, so BLAS threads would only take cores from the workers.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from iabtrial.cli.design_input import check_outputs, read_design, read_population, read_trial_file, write_files
    from iabtrial.simulation.engine.batches import cluster, local_cores
    from iabtrial.simulation.populations.assumptions import Assumptions
    from iabtrial.simulation.study.run import Study

    check_outputs({"report": report, "trial file": write}, inputs=[trial, population])
    follow_up = {
        "horizon": horizon,
        "unit": unit,
        "measure": measure,
        "recruitment_rate": recruitment_rate,
        "report_delay": report_delay,
    }
    expected = Assumptions(
        means=mean or [],
        sd=sd,
        rates=rate or [],
        event_free=event_free or [],
        medians=median or [],
        hazard_ratios=hazard_ratio or [],
        takes=takes or [],
    )
    trial_file = read_trial_file(trial) if trial else None
    people = read_population(population, expected, follow_up, trial_file)
    direction = {"higher_is_better": False} if lower_is_better else {}
    studied = read_design(
        trial_file,
        people,
        written_to=write,
        policies=policy or [],
        planned=plan or (population is None and trial is None),
        plan_fields={
            "alpha": alpha,
            "looks": looks,
            "margin": margin,
            "estimand": estimand,
            "spending": spending,
            "futility": False if futility == 0 else futility,
        },
        outcome_fields={"horizon": horizon, "measure": measure, "unit": unit} | direction,
        fields={"min_probability": min_probability, "burn_in": burn_in, "update_every": update_every},
    )
    size = participants or studied.max_participants
    # A trial file that is written after a search has the size that was found.
    resize = studied.plan is not None and (size is None or bool(write and target_power))
    if resize and target_power is None:
        target_power = USUAL_POWER
    replicates_source = context.get_parameter_source("replicates")
    search_replicates = replicates
    if replicates_source and replicates_source.name == "DEFAULT":
        search_replicates = REPLICATES_FOR_A_SIZE
        if resize:
            replicates = REPLICATES_FOR_TWO_ARMS if len(studied.arms) == 2 else REPLICATES_FOR_A_SIZE

    with cluster(scheduler) if scheduler else local_cores(workers) as run, progress_bar() as progress:
        document = Study(
            population=people if drift is None else people.changed(drift=drift),
            design=studied,
            policies=policy or (),
            participants=size or studied.stopping_rule.planned_size,
            replicates=replicates,
            search_replicates=search_replicates,
            seed=seed,
            delay=delay,
            dropout=dropout,
            regret_only=regret_only,
            target_power=target_power,
            resize=resize,
            workers=run,
            progress=progress,
        ).run()
    try:
        if as_json:
            print(json.dumps(document.as_json(), allow_nan=False))
        else:
            from iabtrial.cli.simulation_output import print_study

            print_study(document)
    finally:
        # Even if the reader of the output has gone, as `head` does.
        write_files(document, report, write, studied.model_fields_set)


@contextmanager
def progress_bar() -> Iterator[Progress]:
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress as Bar

    console = Console(stderr=True)
    # Refreshing by hand starts no thread, so workers can still be forked.
    with Bar(console=console, auto_refresh=False, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("")

        def start(description: str, total: int) -> Callable[[int], None]:
            bar.reset(task, description=escape(description), total=total)
            return lambda done: bar.update(task, advance=done, refresh=True)

        yield start
