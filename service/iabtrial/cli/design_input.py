"""What `iabtrial design` reads and writes: the population, the trial file, and the flags that stand in for them."""

import json
import os
import re
import sys
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from iabtrial.domain.design.checks import check_new
from iabtrial.domain.design.spec import Design
from iabtrial.errors import InvalidInput
from iabtrial.simulation.populations import EVENT_POPULATION_NAMES, POPULATION_NAMES, load_population
from iabtrial.simulation.populations.assumptions import Assumptions
from iabtrial.simulation.populations.base import Population
from iabtrial.simulation.populations.matching import check_outcome, design_fields
from iabtrial.simulation.study.document import StudyDocument
from iabtrial.stats.policies import parse_spec
from iabtrial.stats.policies.optimal import Optimal
from iabtrial.values import TRIAL_ID, parse


def check_outputs(outputs: dict[str, Path | None], inputs: Sequence[Path | str | None]) -> None:
    """Refuse, before any simulation, a file that cannot be written or that would replace another in use."""
    in_use = {Path(path).resolve() for path in inputs if path}
    for what, path in outputs.items():
        if path is None:
            continue
        if path.is_dir() or not os.access(path.parent, os.W_OK | os.X_OK):
            raise InvalidInput(f"Cannot write the {what} to {path}. Give a file name in a folder that exists.")
        if path.resolve() in in_use:
            raise InvalidInput(f"Cannot write the {what} to {path}, which this command also uses. Give another name.")
        in_use.add(path.resolve())


def read_population(
    name: str | None, expected: Assumptions, follow_up: dict[str, Any], trial: dict[str, Any] | None
) -> Population:
    """`follow_up` has the flags that are for a time to an event."""
    follow_up = _given(follow_up)
    if name is not None:
        if expected.has_numbers or expected.has_times or expected.takes:
            raise InvalidInput(
                "--population says what --mean, --sd, --rate, --event-free, --median, --hazard-ratio and --takes "
                "would. Give one or the other."
            )
        return _with_follow_up(load_population(name), follow_up)
    if expected.has_times:
        outcome = parse(Design, trial).outcome.model_dump(include={"horizon"}) if trial else {}
        return expected.event_population(outcome | follow_up)
    if not (expected.means or expected.rates):
        raise InvalidInput(
            "Say what outcomes you expect, as in --mean control=50 --mean drug=54 --sd 10, or --rate control=0.3 "
            "--rate drug=0.4, or with --event-free or --median for a time to an event. Or give --population: a file, "
            f"or one of {', '.join(POPULATION_NAMES + EVENT_POPULATION_NAMES)}."
        )
    return _with_follow_up(expected.number_population(), follow_up)


def _with_follow_up(population: Population, flags: dict[str, Any]) -> Population:
    if not flags:
        return population
    if population.follow_up is None:
        option = next(iter(flags)).replace("_", "-")
        raise InvalidInput(
            f"--{option} is for a time to an event. Give --event-free, --median or an event-time population. "
            "If 40% have the event by the horizon, that is --event-free ARM=0.6."
        )
    horizon = population.follow_up.horizon
    if flags.get("horizon", horizon) != horizon:
        raise InvalidInput(f"Population {population.name} has its own horizon, {horizon:g}.")
    return population.with_follow_up(**flags)


def read_trial_file(path: Path) -> dict[str, Any]:
    """The fields that the file gives, once they are known to make a design."""
    from iabtrial.files.tables.decoding import read_json

    document: Any = read_json(path)
    try:
        parse(Design, document)
    except InvalidInput as error:
        raise InvalidInput(f"{path}: {error.message}") from None
    return dict(document)


def read_design(
    trial: dict[str, Any] | None,
    population: Population,
    *,
    written_to: Path | None,
    policies: Sequence[str],
    planned: bool,
    plan_fields: dict[str, Any],
    outcome_fields: dict[str, Any],
    fields: dict[str, Any],
) -> Design:
    """The trial file, or the defaults for the population's arms, with any flags that were given on top."""
    document = _default_document(population, written_to) if trial is None else dict(trial)
    check_outcome(population, parse(Design, document).outcome)
    document |= _given(fields)
    document["outcome"] = document.get("outcome", {}) | _given(outcome_fields)
    if planned or _given(plan_fields) or (trial is None and population.follow_up):
        document["plan"] = (document.get("plan") or {}) | _given(plan_fields)
    design = parse(Design, document)
    if design.plan:
        # The size may be what the study is to find.
        check_new(parse(Design, document | {"max_participants": design.stopping_rule.planned_size}))
        return design
    for spec in policies or [design.policy.name]:
        if parse_spec(spec)["name"] == Optimal.name:
            raise InvalidInput(f"{Optimal.name} sets its ratio at interim analyses. Add --plan.")
    return design


def write_files(study: StudyDocument, report: Path | None, path: Path | None, chosen: Collection[str]) -> None:
    """The trial file has only the `chosen` fields, the policy and the size, so defaults follow what is added to it."""
    if report:
        from iabtrial.reports.design_report import design_report

        report.write_text(design_report(study), encoding="utf-8")
        print(f"Wrote {report}", file=sys.stderr)
    if path is None:
        return
    search = study.results[0].sample_size
    if search and search.participants is None:
        raise InvalidInput(f"No sample size that was tried reaches the target power, so {path} was not written.")
    wanted = {*chosen, "policy", "max_participants"}
    trial = {name: value for name, value in study.design.resolved().items() if name in wanted}
    check_new(parse(Design, trial))
    path.write_text(json.dumps(trial, indent=2, ensure_ascii=False) + "\n", encoding="utf-8")
    print(f"Wrote {path}", file=sys.stderr)


def _given(flags: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if value is not None}


def _default_document(population: Population, written_to: Path | None) -> dict[str, Any]:
    trial_id = "design-study"
    if written_to and re.fullmatch(TRIAL_ID, written_to.stem):
        trial_id = written_to.stem
    return {"id": trial_id} | design_fields(population)
