"""A design study: from a trial's design, a population and some policies to the document of results."""

from collections.abc import Sequence
from dataclasses import dataclass

from iabtrial import __version__
from iabtrial.domain.design.checks import check_margins
from iabtrial.domain.design.spec import Design
from iabtrial.errors import InvalidInput
from iabtrial.simulation.engine.workers import Map
from iabtrial.simulation.populations.base import Population
from iabtrial.simulation.populations.matching import matched
from iabtrial.simulation.study import warnings
from iabtrial.simulation.study.comparison import Candidate, Comparison, Progress, candidates
from iabtrial.simulation.study.document import Result, StudiedPopulation, StudyDocument, StudyWarning
from iabtrial.stats.policies import format_spec

MIN_REPLICATES = 100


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
    """Study each design at the size found for the target power, rather than at `participants`."""

    def __post_init__(self) -> None:
        check_margins(self.design, is_yes_no=self.population.sort == "yes_no")
        if not 0 <= self.dropout < 1:
            raise InvalidInput(f"Dropout is a probability from 0 to below 1, such as 0.1, not {self.dropout:g}.")
        if self.target_power is not None:
            self._check_search(self.target_power)

    def run(self, run: Map = map, progress: Progress = lambda step, total: lambda done: None) -> StudyDocument:
        population, dropout = matched(self.population, self.design), self.dropout
        policies = self.policies or [format_spec(self.design.policy.model_dump(exclude_none=True))]
        compared = candidates(self.design, policies, population)
        for candidate in compared:
            self._check_can_simulate(candidate.at(self.participants))
        if population.follow_up:
            population, dropout = population.with_follow_up(lost=dropout or population.follow_up.lost), 0.0
        comparison = Comparison(
            population=population,
            replicates=self.replicates,
            seed=self.seed,
            delay=self.delay,
            dropout=dropout,
            regret_only=self.regret_only,
            run=run,
            progress=progress,
        )
        participants, results = self._results(comparison, compared)
        return StudyDocument(
            version=__version__,
            seed=self.seed,
            replicates=self.replicates,
            participants=participants,
            delay=self.delay,
            dropout=self.dropout,
            population=self._described(population),
            design=compared[0].at(participants),
            warnings=self._warnings(population, participants),
            results=results,
        )

    def _results(self, comparison: Comparison, compared: list[Candidate]) -> tuple[int, list[Result]]:
        """The size at which the first candidate was studied, and the result of each."""
        if self.target_power is None:
            return self.participants, comparison.results(compared, self.participants)
        searches = [comparison.sample_size(each, self.target_power, self.participants) for each in compared]
        sizes = [self.participants] * len(compared)
        if self.resize:
            sizes = [search.participants or search.tried[-1].participants for search in searches]
        results = {}
        for size in dict.fromkeys(sizes):
            places = [place for place, own_size in enumerate(sizes) if own_size == size]
            for place, result in zip(
                places, comparison.results([compared[each] for each in places], size), strict=True
            ):
                results[place] = result.model_copy(update={"sample_size": searches[place]})
        return sizes[0], [results[place] for place in sorted(results)]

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

    def _check_can_simulate(self, design: Design) -> None:
        kind, policy = design.outcome_kind, design.rules.policy
        outcome = f"an outcome of the type “{kind.label}”"
        if design.plan is None and not kind.is_analysed_as_recorded:
            raise InvalidInput(f"With {outcome}, only a group-sequential design can stop a trial. Add --plan.")
        if self.delay and self.population.follow_up:
            raise InvalidInput(
                "This population's horizon and recruitment rate set the delay. Leave out --delay, and give "
                "--report-delay for reports that come late."
            )
        if policy.needs_running_sums and not kind.is_analysed_as_recorded:
            raise InvalidInput(
                f"{policy.name} learns from each outcome as it comes, so it cannot use {outcome}. "
                "Use 2sls-optimal, uniform or permuted-block."
            )
        if policy.needs_running_sums and design.plan and design.plan.drop_arms:
            raise InvalidInput(
                f"A design study cannot drop arms under {policy.name}. Use 2sls-optimal or a fixed allocation, or "
                "turn drop_arms off."
            )

    def _described(self, population: Population) -> StudiedPopulation:
        best = population.best(self.design.outcome.higher_is_better)
        return StudiedPopulation(
            name=population.name,
            file=population.file,
            complier_share=float(population.shares @ population.compliers),
            compliance=population.compliance.tolist(),
            itt_means=population.itt_means.tolist(),
            treatment_means=population.treatment_means.tolist(),
            best=[arm for arm, is_best in zip(population.arms, best, strict=True) if is_best],
        )

    def _warnings(self, population: Population, participants: int) -> list[StudyWarning]:
        design, outcomes = self.design, round(participants * (1 - self.dropout))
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
