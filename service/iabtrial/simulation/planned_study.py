"""The results of a planned design study: each policy under the plan, then the conventional trial."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from iabtrial.domain.design.spec import Design
from iabtrial.errors import InvalidInput
from iabtrial.simulation import sample_size, scenarios
from iabtrial.simulation.planned.sizing import FEWEST_IN_EACH_ARM, first_guess
from iabtrial.simulation.planned.truth import null_population
from iabtrial.simulation.populations import Population
from iabtrial.simulation.populations.event_times import EventPopulation
from iabtrial.simulation.runner import Scenario
from iabtrial.simulation.study import Outcome, Progress, mean_and_se, simulate_together
from iabtrial.simulation.workers import Map
from iabtrial.stats.plan import Plan

_UNDER_THE_NULL = ("type_1_error", "stopped_at", "futility_stop", "looks")


@dataclass(frozen=True)
class Candidate:
    """A design under study, at whatever size."""

    design: Design
    policy: str
    is_conventional: bool = False
    is_adjusted: bool = False

    @property
    def label(self) -> str:
        if self.is_conventional:
            return "Conventional, adjusted" if self.is_adjusted else "Conventional"
        if self.design.adjusted_for and not self.is_adjusted:
            return "Planned, unadjusted"
        return f"Planned, {self.policy}"

    def at(self, participants: int) -> Design:
        design = scenarios.variant(self.design, self.policy, participants)
        return scenarios.conventional(design) if self.is_conventional else design


@dataclass(frozen=True, kw_only=True)
class PlannedStudy:
    population: Population
    design: Design
    plan: Plan
    replicates: int
    seed: int
    delay: int
    dropout: float
    run: Map
    progress: Progress

    def results(
        self, policies: Sequence[str], participants: int, target_power: float | None, *, resize: bool
    ) -> list[dict[str, Any]]:
        """With `resize`, each design is studied at the size that gives it the target power, if any does."""
        adjusts = bool(self.design.adjusted_for) and not isinstance(self.population, EventPopulation)
        candidates = [Candidate(self.design, policy, is_adjusted=adjusts) for policy in policies]
        if adjusts and self.population.baseline:
            candidates.append(Candidate(self.design, policies[0]))
            candidates.append(Candidate(self.design, "permuted-block", is_conventional=True, is_adjusted=True))
        candidates.append(Candidate(self.design, "permuted-block", is_conventional=True))
        for candidate in candidates:
            _check_can_drop(candidate.at(participants))

        searches = {}
        sizes = [participants] * len(candidates)
        if target_power is not None:
            for index, candidate in enumerate(candidates):
                searches[index] = self._search(candidate, target_power)
                if resize:
                    sizes[index] = searches[index]["participants"] or searches[index]["tried"][-1]["participants"]

        results: dict[int, dict[str, Any]] = {}
        for size in dict.fromkeys(sizes):
            indices = [index for index, own_size in enumerate(sizes) if own_size == size]
            results.update(zip(indices, self._study([candidates[index] for index in indices], size), strict=True))
        for index, search in searches.items():
            results[index]["sample_size"] = search
        return [results[index] for index in range(len(candidates))]

    def _scenario(self, candidate: Candidate, participants: int) -> Scenario:
        design = candidate.at(participants)
        scenario = scenarios.scenario(design, self.population, delay=self.delay, dropout=self.dropout)
        return replace(scenario, adjusted=candidate.is_adjusted)

    def _simulate(self, stage: str, together: Sequence[Scenario]) -> list[Outcome]:
        advance = self.progress(stage, self.replicates)
        return simulate_together(together, self.replicates, self.seed, self.run, advance)

    def _study(self, candidates: Sequence[Candidate], participants: int) -> list[dict[str, Any]]:
        hoped_for = [self._scenario(candidate, participants) for candidate in candidates]
        nothing_works = null_population(self.population, self.plan)
        null = [replace(scenario, population=nothing_works) for scenario in hoped_for]
        outcomes = self._simulate(f"Simulating {participants:,} participants", [*hoped_for, *null])

        results = []
        for index, candidate in enumerate(candidates):
            null_summary = outcomes[len(candidates) + index].summary()
            heading = {
                "policy": candidate.policy,
                "label": candidate.label,
                "conventional": candidate.is_conventional,
                "adjusted": candidate.is_adjusted,
                "parameters": hoped_for[index].rules.policy.spec(),
                "participants": participants,
            }
            under_the_null = {name: null_summary[name] for name in _UNDER_THE_NULL}
            results.append(heading | outcomes[index].summary() | {"null": under_the_null})
        return results

    def _search(self, candidate: Candidate, target_power: float) -> dict[str, Any]:
        def power_at(size: int) -> dict[str, Any]:
            (outcome,) = self._simulate(f"{candidate.label}: trying {size:,}", [self._scenario(candidate, size)])
            return mean_and_se(outcome.values["power"])

        start = first_guess(self.population, self.plan, target_power, self.dropout)
        return sample_size.search_near(power_at, target_power, start, smallest=FEWEST_IN_EACH_ARM * self.plan.arms)


def _check_can_drop(design: Design) -> None:
    policy = design.rules.policy
    if design.plan and design.plan.drop_arms and policy.adapts and not policy.follows_looks:
        raise InvalidInput(
            f"A design study cannot drop arms under {policy.name}. Use 2sls-optimal or a fixed allocation, or turn "
            "drop_arms off."
        )
