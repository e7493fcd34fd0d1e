"""A population beside a trial's design: matching their arms, their outcomes and their baseline variables."""

import json
from typing import Any

from iabtrial.domain.design.outcome import OutcomeSpec
from iabtrial.domain.design.spec import Design
from iabtrial.errors import InvalidInput
from iabtrial.simulation.populations import EVENT_POPULATION_NAMES
from iabtrial.simulation.populations.base import Population
from iabtrial.simulation.populations.baseline import BaselineVariable
from iabtrial.text import fold

_SORTS = {
    "numbers": ("numbers", "--mean and --sd"),
    "yes_no": ("yes/no outcomes", "--rate"),
    "event_times": ("event times", f"--event-free, --median or one of {', '.join(EVENT_POPULATION_NAMES)}"),
}
"""What each sort of population has, and how to ask for one."""


def check_outcome(population: Population, outcome: OutcomeSpec) -> None:
    """Refuse a population whose outcomes the trial could not record."""
    suitable = outcome.make_kind().simulated_by
    if population.sort not in suitable:
        has, _ = _SORTS[population.sort]
        needs, options = _SORTS[suitable[0]]
        raise InvalidInput(
            f"The trial's outcome is {outcome.kind}, but population {population.name} has {has}. Give the trial "
            f'"outcome": {json.dumps(population.outcome)}, or simulate {needs}, with {options}.'
        )


def matched(population: Population, design: Design) -> Population:
    """The population with the trial's arms: matched by name, or else in order if no shared name is out of place."""
    ours, theirs = list(map(fold, design.arms)), list(map(fold, population.arms))
    by_name = sorted(ours) == sorted(theirs)
    in_order = len(ours) == len(theirs) and all(a == b or a not in theirs for a, b in zip(ours, theirs, strict=True))
    if not (by_name or in_order):
        raise InvalidInput(
            f"The trial's arms ({', '.join(design.arms)}) do not match those of population {population.name} "
            f"({', '.join(population.arms)}). Give both the same names."
        )
    check_outcome(population, design.outcome)
    order = [theirs.index(arm) for arm in ours] if by_name else range(len(ours))
    return population.for_outcome(design.outcome.resolved()).with_arms(design.arms, order)


def design_baseline(design: Design, population: Population) -> dict[str, BaselineVariable]:
    """The design's site if it is balanced on, its factors and its covariates, each as the population has it.

    One that the population lacks is unrelated to outcomes.
    """
    balanced = {"site": design.sites or ["site"]} if design.stratify_by_site else {}
    balanced |= {factor: design.strata[factor] for factor in design.factors}
    given = {fold(name): variable for name, variable in population.baseline.items()}
    found = {}
    for name, levels in balanced.items():
        found[name] = given.get(fold(name), BaselineVariable(levels=levels))
        if name != "site" or design.sites or found[name].levels is None:
            _check_levels(name, found[name].levels, levels)
        if found[name].missing:
            raise InvalidInput(f"The trial balances on {name}, so the population cannot have it missing.")
    for name, spec in design.covariate_specs.items():
        found[name] = given.get(fold(name), BaselineVariable(levels=spec.levels))
        _check_levels(name, found[name].levels, spec.levels)
    return found


def _check_levels(name: str, in_population: list[str] | None, in_trial: list[str] | None) -> None:
    if sorted(map(fold, in_population or ())) != sorted(map(fold, in_trial or ())):
        ours, theirs = _levels_in_words(in_trial), _levels_in_words(in_population)
        raise InvalidInput(f"In the trial, {name} {ours}. In the population, it {theirs}. Make them the same.")


def _levels_in_words(levels: list[str] | None) -> str:
    return f"has the levels {', '.join(levels)}" if levels else "is a number"


def design_fields(population: Population) -> dict[str, Any]:
    """The design that suits a population. It balances on each factor that is never missing, and records the rest."""
    fields: dict[str, Any] = {"arms": list(population.arms), "outcome": population.outcome}
    for name, variable in population.baseline.items():
        if variable.levels is None:
            fields.setdefault("covariates", {})[name] = {"kind": "number"}
        elif variable.missing:
            fields.setdefault("covariates", {})[name] = {"levels": variable.levels}
        elif fold(name) == "site":
            fields |= {"sites": variable.levels, "stratify_by_site": True}
        else:
            fields.setdefault("strata", {})[name] = variable.levels
    return fields
