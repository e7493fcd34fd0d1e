"""`iabtrial analyze`: the analysis of a trial's data file."""

import sys
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from iabtrial.cli.file_options import file_options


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
        int | None,
        typer.Option(
            metavar="N",
            min=1,
            help="The sample size fixed in advance, which tunes confidence sequences. Default: 1000.",
        ),
    ] = None,
    off_protocol: Annotated[
        Literal["exclude", "control"] | None,
        typer.Option(help="How those who took none of the treatments enter the effects. Default: exclude."),
    ] = None,
    design: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The design or GET /trials/{id} as JSON, for its interim analyses or rules."),
    ] = None,
    closed_arm: Annotated[
        list[str] | None, typer.Option(metavar="ARM", help="An arm that is closed to enrolment. Repeat for each.")
    ] = None,
    covariate: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN", help="Adjust for a column from before randomisation. Repeat for each."),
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
    unit: Annotated[
        str | None, typer.Option(metavar="TEXT", help="Of the outcome or its times, such as mmHg or days.")
    ] = None,
    textbook: Annotated[bool, typer.Option("--textbook", help="Print the three textbook estimates too.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print the analysis document as JSON.")] = False,
    report: Annotated[Path | None, typer.Option(metavar="FILE.html", help="Write the report for the DMC.")] = None,
    *,
    reading: dict[str, Any],
) -> None:
    """Estimate the effect of treatment received (CACE) and ITT from a data file, with confidence intervals.

    They stay valid under adaptive allocation and drift.
    """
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
        unit=unit,
        report=report,
        **reading,
    )
    if as_json:
        print(json.dumps(result.model_dump(), indent=2))
    else:
        from iabtrial.cli.readout_output import print_readout

        print_readout(result, textbook=textbook)
    if report:
        print(f"Wrote {report}", file=sys.stderr)
