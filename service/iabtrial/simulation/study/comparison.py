"""The designs that a study compares, each simulated at its own sample size."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from iabtrial.domain.design.spec import Design
from iabtrial.simulation.engine.batches import simulate
from iabtrial.simulation.engine.measures import Batch
from iabtrial.simulation.engine.scenario import Scenario
from iabtrial.simulation.engine.workers import Map
from iabtrial.simulation.populations.base import Population
from iabtrial.simulation.study.document import Figure, Result, SampleSize
from iabtrial.simulation.study.results import group_sequential_result, open_ended_result
from iabtrial.simulation.study.sample_size import FEWEST_IN_EACH_ARM, first_guess, search, search_near
from iabtrial.stats.policies import parse_spec
from iabtrial.values import parse

Progress = Callable[[str, int], Callable[[int], object]]
"""Starts a step of so many simulated trials, and returns the function to tell of each finished batch."""


def variant(design: Design, spec: str, participants: int) -> Design:
    """The design with another policy and size."""
    document: dict[str, Any] = design.model_dump()
    document |= {"policy": spec, "max_participants": participants}
    if design.plan and participants != design.max_participants:
        document["planned_size"] = None
        document["stopping"]["look_every"] = None
    return parse(Design, document)


def conventional(design: Design) -> Design:
    """The trial that a group-sequential design is compared with: equal blocks, and the same test at one analysis."""
    document: dict[str, Any] = design.model_dump()
    document |= {"policy": "permuted-block", "balance": None, "burn_in": 0, "min_probability": 0}
    document["plan"] |= {"looks": 1, "futility": False, "drop_arms": False}
    return parse(Design, document)


@dataclass(frozen=True)
class Candidate:
    """A design under study, at whatever size."""

    design: Design
    policy: str
    is_conventional: bool = False
    is_adjusted: bool = False

    def name(self, family: str = "Group-sequential") -> str:
        if self.design.plan is None:
            return self.policy
        if self.is_conventional:
            return "Conventional, adjusted" if self.is_adjusted else "Conventional"
        if self.design.adjusted_for and not self.is_adjusted:
            return f"{family}, unadjusted"
        return f"{family}, {self.policy}"

    def at(self, participants: int) -> Design:
        design = variant(self.design, self.policy, participants)
        return conventional(design) if self.is_conventional else design


def candidates(design: Design, policies: Sequence[str], population: Population) -> list[Candidate]:
    """The design under each policy, and then what it is compared with: equal allocation, or the conventional trial."""
    adjusts = bool(design.adjusted_for)
    found = [Candidate(design, policy, is_adjusted=adjusts) for policy in policies]
    if design.plan is None:
        if "uniform" not in [parse_spec(policy)["name"] for policy in policies]:
            found.append(Candidate(design, "uniform"))
        return found
    if adjusts and population.baseline:
        found.append(Candidate(design, policies[0]))
        found.append(Candidate(design, "permuted-block", is_conventional=True, is_adjusted=True))
    return [*found, Candidate(design, "permuted-block", is_conventional=True)]


@dataclass(frozen=True, kw_only=True)
class Comparison:
    """The conditions under which every candidate is simulated."""

    population: Population
    replicates: int
    seed: int
    delay: int
    dropout: float
    regret_only: bool
    run: Map
    progress: Progress

    def results(self, compared: Sequence[Candidate], participants: int) -> list[Result]:
        """Group-sequential designs are also run under the null hypothesis."""
        scenarios = [self._scenario(candidate, participants) for candidate in compared]
        null = [scenario.under_the_null(scenario.plan) for scenario in scenarios if scenario.plan]
        batches = self._simulate(f"Simulating {participants:,} participants", [*scenarios, *null])
        results: list[Result] = []
        for index, (candidate, scenario) in enumerate(zip(compared, scenarios, strict=True)):
            heading: dict[str, Any] = {"title": candidate.name(), "policy": candidate.policy}
            if scenario.plan is None:
                results.append(open_ended_result(scenario, batches[index], **heading))
                continue
            heading["label"] = candidate.name("Planned")
            heading |= {"conventional": candidate.is_conventional, "adjusted": candidate.is_adjusted}
            under_the_null = batches[len(scenarios) + index]
            results.append(group_sequential_result(scenario, scenario.plan, batches[index], under_the_null, **heading))
        return results

    def sample_size(self, candidate: Candidate, target_power: float, start: int) -> SampleSize:
        """`start` is where to begin when no formula gives a first guess."""

        def power_at(size: int) -> Figure:
            (batch,) = self._simulate(f"{candidate.name()}: trying {size:,}", [self._scenario(candidate, size)])
            return Figure.of(batch.values["power"])

        plan = candidate.design.plan_rule
        if plan is None:
            return search(power_at, target_power, start)
        guess = first_guess(self.population, plan, target_power, self.dropout)
        return search_near(power_at, target_power, guess, smallest=FEWEST_IN_EACH_ARM * plan.arms)

    def _scenario(self, candidate: Candidate, participants: int) -> Scenario:
        scenario = Scenario.of(candidate.at(participants), self.population, delay=self.delay, dropout=self.dropout)
        stopping = None if self.regret_only else scenario.stopping
        return replace(scenario, adjusted=candidate.is_adjusted, stopping=stopping)

    def _simulate(self, step: str, scenarios: Sequence[Scenario]) -> list[Batch]:
        advance = self.progress(step, self.replicates * len(scenarios))
        together = scenarios[0].plan is not None
        return simulate(scenarios, self.replicates, self.seed, self.run, advance, together=together)
