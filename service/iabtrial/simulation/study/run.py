"""A design study: from a trial's design, a population and some policies to the document of results."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count

import numpy as np

from iabtrial import __version__
from iabtrial.domain.design.checks import check_margins
from iabtrial.domain.design.spec import Design
from iabtrial.errors import InvalidInput
from iabtrial.simulation import Progress, no_progress
from iabtrial.simulation.engine.batches import Map, simulate
from iabtrial.simulation.engine.measures import ReplicateBatch
from iabtrial.simulation.engine.scenario import Scenario, truth
from iabtrial.simulation.populations.base import Population
from iabtrial.simulation.populations.matching import matched
from iabtrial.simulation.study import sample_size, warnings
from iabtrial.simulation.study.candidates import Candidate, candidates, check_can_simulate
from iabtrial.simulation.study.document import Result, SampleSize, StudyDocument, StudyWarning
from iabtrial.simulation.study.results import described, group_sequential_result, open_ended_result
from iabtrial.stats.data import Floats
from iabtrial.values import parse

MIN_REPLICATES = 100


@dataclass(frozen=True, kw_only=True)
class Study:
    population: Population
    design: Design
    """Everything but the policy and the number of participants is simulated as it stands here."""
    policies: Sequence[str] = ()
    """As `--policy` takes them. With none, the design's own policy is studied."""
    participants: int
    replicates: int
    seed: int
    delay: int = 0
    dropout: float = 0.0
    regret_only: bool = False
    target_power: float | None = None
    search_replicates: int | None = None
    """For each run of a search for that power. By default, `replicates`."""
    resize: bool = False
    """Study each design at the size found for the target power, rather than at `participants`."""
    workers: Map = map
    """Where its batches run."""
    progress: Progress = no_progress

    def __post_init__(self) -> None:
        check_margins(self.design, is_yes_no=self.population.sort == "yes_no")
        if not 0 <= self.dropout < 1:
            raise InvalidInput(f"Dropout is a probability from 0 to below 1, such as 0.1, not {self.dropout:g}.")
        if self.delay and self.population.follow_up:
            raise InvalidInput(
                "This population's horizon and recruitment rate set the delay. Leave out --delay, and give "
                "--report-delay for reports that come late."
            )
        if self.target_power is not None:
            self._check_search(self.target_power)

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

    @cached_property
    def _people(self) -> Population:
        """The population as it is simulated. If it has follow-up, dropout is its loss to follow-up."""
        population = matched(self.population, self.design)
        if population.follow_up and self.dropout:
            return population.with_follow_up(lost=self.dropout)
        return population

    @property
    def _dropout(self) -> float:
        return 0.0 if self.population.follow_up else self.dropout

    def run(self) -> StudyDocument:
        compared = candidates(self.design, self.policies, self._people)
        for candidate in compared:
            check_can_simulate(candidate.at(self.participants))
        sizes = dict.fromkeys(compared, self.participants)
        searches = {each: self._sample_size(each, self.target_power) for each in compared if self.target_power}
        if self.resize:
            sizes |= {each: search.participants or search.tried[-1].participants for each, search in searches.items()}

        results: dict[Candidate, Result] = {}
        for size in dict.fromkeys(sizes.values()):
            alike = [each for each in compared if sizes[each] == size]
            results.update(zip(alike, self._results(alike, size), strict=True))
        participants = sizes[compared[0]]
        return StudyDocument(
            version=__version__,
            seed=self.seed,
            replicates=self.replicates,
            participants=participants,
            delay=self.delay,
            dropout=self.dropout,
            population=described(self._people, self.design.outcome.higher_is_better),
            design=self._with_target_effect(compared[0].at(participants)),
            warnings=self._warnings(participants),
            results=[results[each].model_copy(update={"sample_size": searches.get(each)}) for each in compared],
        )

    def _with_target_effect(self, design: Design) -> Design:
        """A design whose size was found here says which effect that was for."""
        plan = design.plan_rule
        if not self.resize or plan is None:
            return design
        advantage = float(np.max(plan.sign * truth(self._people, plan).contrasts))
        document = design.model_dump()
        document["plan"]["target_effect"] = float(f"{advantage:.6g}")
        return parse(Design, document)

    def _results(self, compared: Sequence[Candidate], participants: int) -> list[Result]:
        """Group-sequential designs are also run under the null hypothesis."""
        scenarios = [self._scenario(candidate, participants) for candidate in compared]
        null = [scenario.under_the_null() for scenario in scenarios if scenario.plan]
        batches = self._simulate(f"Simulating {participants:,} participants", [*scenarios, *null])
        if not null:
            return list(map(open_ended_result, compared, scenarios, batches))
        return list(map(group_sequential_result, compared, scenarios, batches, batches[len(scenarios) :]))

    def _sample_size(self, candidate: Candidate, target_power: float) -> SampleSize:
        replicates = self.search_replicates or self.replicates
        # A search has trials of its own, so the study at the size that it finds is an independent check.
        firsts = count(self.replicates, replicates)

        def power_at(size: int) -> Floats:
            scenario = replace(self._scenario(candidate, size), measures_allocation=False, measures_harm=False)
            advance = self.progress(f"{candidate.name()}: trying {size:,}", replicates)
            (batch,) = simulate([scenario], replicates, self.seed, self.workers, advance, first=next(firsts))
            return batch.values["power"]

        plan = self.design.plan_rule
        if plan is None:
            return sample_size.search(power_at, target_power, self.participants, sample_size.SMALLEST)
        guess = sample_size.first_guess(self._people, plan, target_power, self._dropout)
        computed = sample_size.compute(self._scenario(candidate, guess), target_power, guess)
        return computed or sample_size.search(power_at, target_power, guess, sample_size.FEWEST_IN_EACH_ARM * plan.arms)

    def _scenario(self, candidate: Candidate, participants: int) -> Scenario:
        scenario = Scenario.of(candidate.at(participants), self._people, delay=self.delay, dropout=self._dropout)
        stopping = None if self.regret_only else scenario.stopping
        return replace(scenario, adjusted=candidate.is_adjusted, stopping=stopping)

    def _simulate(self, step: str, scenarios: Sequence[Scenario]) -> list[ReplicateBatch]:
        advance = self.progress(step, self.replicates * len(scenarios))
        together = self.design.plan is not None
        return simulate(scenarios, self.replicates, self.seed, self.workers, advance, together=together)

    def _warnings(self, participants: int) -> list[StudyWarning]:
        design, population = self.design, self._people
        outcomes = round(participants * (1 - self.dropout))
        found = population.warnings()
        found |= warnings.about_arms(design, self.population)
        found |= warnings.about_learning(design, participants, self.delay)
        found |= warnings.about_baseline(design, population)
        found |= warnings.about_analyses(design, outcomes, regret_only=self.regret_only)
        found |= warnings.about_range(design, population)
        if self.replicates < MIN_REPLICATES:
            found["few_replicates"] = f"With under {MIN_REPLICATES} replicates, the standard errors are rough too."
        found |= warnings.about_follow_up(design, population, participants)
        return [StudyWarning(code=code, message=message) for code, message in found.items()]
