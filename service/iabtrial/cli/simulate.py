"""`iabtrial simulate`."""

import json
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from iabtrial.cli.design import progress_bar
from iabtrial.cli.file_options import file_options
from iabtrial.errors import Conflict, InvalidInput

if TYPE_CHECKING:
    from iabtrial.domain.design.spec import Design
    from iabtrial.simulation.rehearsal.sources import ParticipantSource

DEFAULT_PARTICIPANTS = 1000


@file_options
def simulate(
    population: Annotated[
        str, typer.Option(metavar="NAME|FILE", help="A built-in, a JSON population, or a real trial's data file.")
    ],
    policy: Annotated[
        str | None, typer.Option(metavar="SPEC", help="Default: 2sls-directed, or 2sls-optimal if group-sequential.")
    ] = None,
    participants: Annotated[int | None, typer.Option(min=1, max=10**7, help="Default: 1,000.")] = None,
    seed: Annotated[int, typer.Option(min=0, max=2**63, help="The same seed gives the same trial.")] = 0,
    url: Annotated[str | None, typer.Option(help="A running service. Without it, a temporary one is started.")] = None,
    token: Annotated[
        str | None, typer.Option(envvar=["IABTRIAL_TOKEN", "IABTRIAL_ADMIN_TOKEN"], help="An admin token for --url.")
    ] = None,
    trial: Annotated[Path | None, typer.Option(metavar="FILE", help="A design to rehearse, as a simulation.")] = None,
    trial_id: Annotated[
        str | None, typer.Option(metavar="ID", help="Name the trial, or go on with a simulated one that exists.")
    ] = None,
    burn_in: Annotated[int | None, typer.Option(min=0, help="Equal assignments before any adapting.")] = None,
    min_probability: Annotated[float | None, typer.Option(min=0, help="The floor under each arm.")] = None,
    update_every: Annotated[int | None, typer.Option(min=1, help="Assignments between updates from outcomes.")] = None,
    delay: Annotated[int, typer.Option(min=0, help="Later assignments made before an outcome arrives.")] = 0,
    dropout: Annotated[float, typer.Option(min=0, max=1, help="The chance that an outcome is never known.")] = 0,
    sites: Annotated[int, typer.Option(min=1, max=64, help="Sites that enrol at the same time.")] = 1,
    control: Annotated[str | None, typer.Option(metavar="ARM", help="The control arm of a data file.")] = None,
    lower_is_better: Annotated[bool, typer.Option("--lower-is-better", help="As for pain or deaths.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON document.")] = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Rehearse a trial against the service over HTTP, and show the regrets and the estimates beside the truth."""
    from iabtrial.cli.simulation_output import print_rehearsal
    from iabtrial.client import Client
    from iabtrial.domain.design.spec import Design
    from iabtrial.files.tables.decoding import read_json
    from iabtrial.simulation.rehearsal.run import Conditions, rehearsal_design, rehearse
    from iabtrial.values import parse

    if url and not token:
        raise InvalidInput("--url needs an admin token: give --token, or set IABTRIAL_TOKEN.")
    planned = parse(Design, read_json(trial)) if trial else None
    size = participants or (DEFAULT_PARTICIPANTS if planned is None else _size(planned))
    source = _source(population, size, seed, planned, {"control": control, **reading})
    if source.follow_up and (delay or dropout):
        raise InvalidInput("An event-time population sets its own delay and loss. Leave out --delay and --dropout.")
    document = planned.model_dump(exclude={"id"}) if planned else {}
    flags = {"policy": policy, "burn_in": burn_in, "min_probability": min_probability, "update_every": update_every}
    document |= {name: value for name, value in flags.items() if value is not None}
    if lower_is_better:
        document["outcome"] = document.get("outcome", {}) | {"higher_is_better": False}
    design = rehearsal_design(source, document | ({"id": trial_id} if trial_id else {}), seed)
    source.check_outcome(parse(Design, design).outcome)

    with ExitStack() as stack:
        if url is None:
            from iabtrial.cli.hosting import temporary_service

            url, token = stack.enter_context(temporary_service())
        client = stack.enter_context(Client(url, token or "", retry_seconds=15))
        exists = True
        with suppress(Conflict):
            client.create_trial(design)
            exists = False
        if exists and document and client.trial(design["id"]).mode == "simulation":
            raise Conflict(f"The trial {trial_id!r} already has its design. Leave out the options that set one.")
        with progress_bar() as progress:
            result = rehearse(client, design["id"], source, Conditions(delay, dropout, sites, seed), progress)
    if as_json:
        print(json.dumps(result.as_json(), indent=2, allow_nan=False))
    else:
        print_rehearsal(result)


def _size(design: "Design") -> int:
    if design.plan_rule is not None:
        return design.plan_rule.size
    return design.stopping_rule.planned_size


def _source(name: str, size: int, seed: int, design: "Design | None", reading: dict[str, Any]) -> "ParticipantSource":
    from iabtrial.files.reading.trial_file import read_trial
    from iabtrial.simulation.populations import POPULATION_NAMES, load_population
    from iabtrial.simulation.populations.matching import matched
    from iabtrial.simulation.rehearsal.sources import FromDataFile, FromPopulation

    path = Path(name)
    if name not in POPULATION_NAMES and path.is_file() and path.suffix.lower() != ".json":
        if reading.get("event_column") or (design and design.outcome_kind.time_unit):
            raise InvalidInput("A file of times to an event cannot be replayed. Give an event-time population.")
        return FromDataFile(path.name, read_trial(path, any_control=True, **reading), size, seed)
    if given := [option for option, value in reading.items() if value is not None]:
        raise InvalidInput(f"--{given[0].replace('_', '-')} applies only when the population is a data file.")
    population = load_population(name)
    if design is not None:
        population = matched(population, design)
    return FromPopulation(population, size, seed)
