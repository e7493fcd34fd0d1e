"""A design study: from a trial's design, a population and some policies to the design document."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from iabtrial import __version__
from iabtrial.domain.design.checks import check_margins
from iabtrial.domain.design.spec import Design
from iabtrial.errors import InvalidInput
from iabtrial.simulation import sample_size, scenarios
from iabtrial.simulation.events.study import check_study, with_events, with_trials_horizon
from iabtrial.simulation.planned_study import PlannedStudy
from iabtrial.simulation.populations import EVENT_POPULATION_NAMES, Population
from iabtrial.simulation.populations.baseline import design_facts
from iabtrial.simulation.populations.event_times import EventPopulation
from iabtrial.simulation.runner import Scenario
from iabtrial.simulation.scenarios import MAX_STRATA
from iabtrial.simulation.study import Progress, mean_and_se, simulate
from iabtrial.simulation.workers import Map
from iabtrial.stats.policies import format_spec, parse_spec
from iabtrial.text import fold
from iabtrial.values import range_in_words

MIN_REPLICATES = 100
MOST_OUT_OF_RANGE = 0.05
"""Normal noise has no ends, so a few simulated outcomes may fall outside the trial's range without a warning."""


def check_kind(population: Population, design: Design) -> None:
    """Refuse a population whose outcomes the trial could not record."""
    wants_times = design.outcome_kind.time_unit is not None
    has_times = isinstance(population, EventPopulation)
    if wants_times and not has_times:
        raise InvalidInput(
            f"The trial's outcome is a time to an event, but population {population.name} has no event times. Give "
            f"--event-free or --median, or one of {', '.join(EVENT_POPULATION_NAMES)}."
        )
    if has_times and not wants_times:
        raise InvalidInput(
            f"Population {population.name} has event times, but the trial's outcome is {design.outcome.kind}. Give the "
            f'trial "outcome": {json.dumps(population.outcome)}.'
        )
    if design.outcome.kind == "binary" and not population.binary:
        raise InvalidInput(f"The trial's outcome is binary, but population {population.name} has continuous noise.")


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
    check_kind(population, design)
    if isinstance(population, EventPopulation):
        population = with_trials_horizon(population, design)
    return population.with_arms(design.arms, [theirs.index(arm) for arm in ours] if by_name else range(len(ours)))


@dataclass(frozen=True, kw_only=True)
class Study:
    population: Population
    design: Design
    """Everything but the policy and the number of participants is simulated as it stands here."""
    policies: Sequence[str] = ()
    """SPECs. With none, the design's own policy is studied."""
    participants: int
    replicates: int
    seed: int
    delay: int = 0
    dropout: float = 0.0
    regret_only: bool = False
    target_power: float | None = None
    resize: bool = False
    """Study a plan at the size found for the target power, rather than at `participants`."""

    def __post_init__(self) -> None:
        check_margins(self.design, is_yes_no=self.population.binary)
        if not 0 <= self.dropout < 1:
            raise InvalidInput(f"Dropout is a probability from 0 to below 1, such as 0.1, not {self.dropout:g}.")
        if self.target_power is not None:
            self._check_search(self.target_power)

    def run(self, run: Map = map, progress: Progress = lambda stage, total: lambda done: None) -> dict[str, Any]:
        """The design document."""
        population = matched(self.population, self.design)
        specs = list(self.policies) or [format_spec(self.design.policy.model_dump(exclude_none=True))]
        if isinstance(population, EventPopulation):
            check_study(self.design, specs, self.participants, self.delay)
            population = population.with_follow_up(lost=self.dropout or population.follow_up.lost)
        if self.design.plan_rule is None:
            results = self._unplanned_results(population, specs, run, progress)
            participants = self.participants
        else:
            planned = PlannedStudy(
                population=population,
                design=self.design,
                plan=self.design.plan_rule,
                replicates=self.replicates,
                seed=self.seed,
                delay=self.delay,
                dropout=0.0 if isinstance(population, EventPopulation) else self.dropout,
                run=run,
                progress=progress,
            )
            results = planned.results(specs, self.participants, self.target_power, resize=self.resize)
            participants = results[0]["participants"]
        document = {
            "version": __version__,
            "seed": self.seed,
            "replicates": self.replicates,
            "participants": participants,
            "delay": self.delay,
            "dropout": self.dropout,
            "population": self._describe(population),
            "design": scenarios.variant(self.design, specs[0], participants).resolved(),
            "warnings": population.warnings() + self._warnings(population, participants),
            "results": results,
        }
        return with_events(document, population) if isinstance(population, EventPopulation) else document

    def _unplanned_results(
        self, population: Population, specs: list[str], run: Map, progress: Progress
    ) -> list[dict[str, Any]]:
        if "uniform" not in [parse_spec(spec)["name"] for spec in specs]:
            specs = [*specs, "uniform"]
        studied = [self._scenario(population, spec, self.participants) for spec in specs]
        advance = progress("Simulating", self.replicates * len(specs))
        results: list[dict[str, Any]] = [
            {"policy": spec, "parameters": outcome.scenario.rules.policy.spec()} | outcome.summary()
            for spec, outcome in zip(specs, simulate(studied, self.replicates, self.seed, run, advance), strict=True)
        ]

        def power_at(spec: str, size: int) -> dict[str, Any]:
            advance = progress(f"{spec} with {size:,} participants", self.replicates)
            (outcome,) = simulate([self._scenario(population, spec, size)], self.replicates, self.seed, run, advance)
            return mean_and_se(outcome.values["power"])

        if self.target_power is not None:
            for result in results:
                search = partial(power_at, result["policy"])
                result["sample_size"] = sample_size.search(search, self.target_power, self.participants)
        return results

    def _scenario(self, population: Population, spec: str, participants: int) -> Scenario:
        design = scenarios.variant(self.design, spec, participants)
        scenario = scenarios.scenario(design, population, delay=self.delay, dropout=self.dropout)
        return replace(scenario, stopping=None) if self.regret_only else scenario

    def _check_search(self, power: float) -> None:
        if not 0 < power < 1:
            raise InvalidInput(f"The target power is a probability between 0 and 1, such as 0.8, not {power:g}.")
        if self.regret_only:
            raise InvalidInput("A sample size needs power, which --regret-only leaves out.")
        if self.design.plan:
            return
        if not self.design.stopping.superiority:
            raise InvalidInput("Power is the chance of stopping for superiority, and this trial turns that rule off.")
        if self.population.best(self.design.outcome.higher_is_better).sum() > 1:
            raise InvalidInput(f"No treatment is uniquely best in {self.population.name}, so no size has any power.")

    def _describe(self, population: Population) -> dict[str, Any]:
        best = population.best(self.design.outcome.higher_is_better)
        return {
            "name": population.name,
            **population.file.model_dump(mode="json", exclude_none=True),
            "complier_share": float(population.shares @ population.compliers),
            "compliance": population.compliance.tolist(),
            "itt_means": population.itt_means.tolist(),
            "treatment_means": population.treatment_means.tolist(),
            "best": [arm for arm, is_best in zip(population.arms, best, strict=True) if is_best],
        }

    def _warnings(self, population: Population, participants: int) -> list[dict[str, str]]:
        found = {}
        if sorted(map(fold, self.design.arms)) != sorted(map(fold, self.population.arms)):
            pairs = ", ".join(f"{a} = {b}" for a, b in zip(self.design.arms, self.population.arms, strict=True))
            found["arms_matched_in_order"] = f"The trial's arms were matched to the population's in order: {pairs}."
        if self.design.rules.burn_in >= participants:
            found["burn_in_only"] = "The burn-in covers every participant, so no policy gets to adapt."
        elif self.delay >= participants - 1:
            found["outcomes_too_late"] = "No outcome arrives before enrolment ends, so no policy can learn."
        if self.design.stratify_by_site and not self.design.sites and "site" not in map(fold, population.baseline):
            found["sites_unknown"] = "The trial stratifies by site but lists no sites, so one site was simulated."
        recorded = set(map(fold, design_facts(self.design, population.baseline))) if population.baseline else set()
        unused = [name for name in population.baseline if fold(name) not in recorded]
        if unused:
            found["baseline_unused"] = f"The trial neither balances on nor adjusts for: {', '.join(unused)}."
        if self.design.covariates and not self.design.plan:
            found["not_adjusted"] = "Only a plan's looks adjust for covariates, so these figures are unadjusted."
        elif self.design.adjusted_for and not population.baseline:
            found["baseline_unrelated"] = (
                "The population has no `baseline`, so the trial's strata and covariates are taken to be unrelated to "
                "outcomes, and adjusting for them saves nothing."
            )
        strata = scenarios.stratum_count(self.design)
        if strata > MAX_STRATA and self.design.balance is None:
            found["many_strata"] = f"The trial has {strata:,} strata, and {MAX_STRATA:,} were simulated."
        found |= self._about_looks(participants) | self._about_range(population)
        if self.replicates < MIN_REPLICATES:
            found["few_replicates"] = f"With under {MIN_REPLICATES} replicates, the standard errors are rough too."
        return [{"code": code, "message": message} for code, message in found.items()]

    def _about_looks(self, participants: int) -> dict[str, str]:
        if self.design.plan:
            if self.regret_only:
                return {"regret_needs_looks": "A plan's regrets depend on its looks, so --regret-only has no effect."}
            return {}
        if self.regret_only:
            return {}
        found = {}
        rule = self.design.stopping_rule
        outcomes = round(participants * (1 - self.dropout))
        if outcomes < rule.min_outcomes:
            found["no_look"] = (
                f"No look comes before {rule.min_outcomes:,} outcomes, and this trial expects {outcomes:,}, so its "
                "stopping rules have no power. Read the power of the final test instead, or add --plan."
            )
        return found

    def _about_range(self, population: Population) -> dict[str, str]:
        outcome = self.design.outcome
        lowest = -np.inf if outcome.min is None else outcome.min
        highest = np.inf if outcome.max is None else outcome.max
        people = population.sample(10_000, seed=0)
        outcomes = np.array([population.respond(people, arm)[1] for arm in range(len(population.arms))])
        outside = (outcomes < lowest) | (outcomes > highest)
        if outside.mean(axis=1).max() <= MOST_OUT_OF_RANGE:
            return {}
        allowed = range_in_words(outcome.min, outcome.max)
        message = (
            f"{outside.mean():.0%} of this population's outcomes are outside the trial's range ({allowed}), and the "
            "service would refuse them. These figures may not describe this trial: check the population's units."
        )
        return {"outside_range": message}
