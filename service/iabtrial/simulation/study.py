"""Run scenarios over many replicates, and summarise them with Monte Carlo errors."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice, pairwise
from typing import Any

import numpy as np

from iabtrial.simulation.measures import Batch, curve_times, measure
from iabtrial.simulation.planned import measures as planned
from iabtrial.simulation.planned.truth import truth
from iabtrial.simulation.populations.event_times import EventPopulation
from iabtrial.simulation.regret import REGRETS
from iabtrial.simulation.runner import Scenario
from iabtrial.simulation.workers import Map
from iabtrial.stats.data import Floats
from iabtrial.stats.plan import Plan

Progress = Callable[[str, int], Callable[[int], object]]
"""Starts a stage of so many replicates, and returns the function to tell of each finished batch."""

_BATCH_SIZE = 500
_BATCH_FLOATS = 2 * 10**7
_PLANNED_BATCH_SIZE = 2600
_PLANNED_BATCH_PARTICIPANTS = 6 * 10**6
_PER_LOOK = {"efficacy_at_look": "efficacy", "futility_at_look": "futility", "stop_at_look": "stop"}
_PER_CONTRAST = ("bias", "bias_at_stop", "coverage", "anytime_coverage", "tsls_coverage", "unbounded", "excludes_zero")


def _batch_size(scenario: Scenario) -> int:
    m = len(scenario.population.arms)
    rules = scenario.rules
    if scenario.plan:
        # A planned trial holds all of its participants at once.
        held = scenario.participants * (1 + len(scenario.facts) / 4) + (2 * m**4 + scenario.strata * m) / 8
        if rules.policy.adapts and not rules.policy.follows_looks:
            held *= 1 + m * m / 4
        if isinstance(scenario.population, EventPopulation):
            held *= 4 + m
        return min(_PLANNED_BATCH_SIZE, 1 + int(_PLANNED_BATCH_PARTICIPANTS / held))
    steps_held = min(scenario.delay + rules.update_every + rules.burn_in, scenario.participants)
    floats_per_replicate = 2 * m**4 + steps_held * (m + 4) + scenario.strata * m
    return min(_BATCH_SIZE, 1 + _BATCH_FLOATS // floats_per_replicate)


def _batches(scenario: Scenario, replicates: int) -> list[range]:
    """An even number of equal batches, small enough for memory. The number of workers plays no part."""
    size = _batch_size(scenario)
    if replicates <= size // 2:
        return [range(replicates)]
    count = min(replicates, 2 * math.ceil(replicates / (2 * size)))
    ends = [replicates * i // count for i in range(count + 1)]
    return [range(start, stop) for start, stop in pairwise(ends)]


def _measure(scenario: Scenario, seed: int, replicates: range) -> Batch:
    if scenario.plan:
        return planned.measure([scenario], seed, replicates)[0]
    return measure(scenario, seed, replicates)


def mean_and_se(values: Floats) -> dict[str, float | None]:
    """The mean over replicates and its standard error. Rows are averaged first, and NaN is left out."""
    table = values.reshape(len(values), -1)
    known = np.nanmean(table[~np.isnan(table).all(1)], axis=1)
    return {
        "mean": float(known.mean()) if len(known) else None,
        "se": float(known.std(ddof=1) / np.sqrt(len(known))) if len(known) > 1 else None,
    }


@dataclass(frozen=True)
class Outcome:
    """Every replicate of one scenario. `values` and `curves` are as in measures.Batch."""

    scenario: Scenario
    values: dict[str, Floats]
    curves: Floats

    def summary(self) -> dict[str, Any]:
        """One entry of the design document's `results`, but for the policy's label."""
        population = self.scenario.population
        overall = {name: values for name, values in self.values.items() if name not in _PER_LOOK}
        summary: dict[str, Any] = {name: mean_and_se(values) for name, values in overall.items()}
        summary["arm_shares"] = dict(zip(population.arms, map(mean_and_se, self.values["arm_shares"].T), strict=True))
        if self.scenario.stopping:
            summary["contrasts"] = [self._contrast(index) for index in range(len(population.contrasts))]
        if self.scenario.plan:
            summary["contrasts"] = self._planned_contrasts(self.scenario.plan)
            best = truth(population, self.scenario.plan).best
            summary["best"] = [arm for arm, is_best in zip(population.arms[1:], best, strict=True) if is_best]
            summary["looks"] = self._looks(self.scenario.plan)
        return summary | {"curves": self._curves()}

    def _planned_contrasts(self, plan: Plan) -> list[dict[str, Any]]:
        population = self.scenario.population
        contrasts = []
        for index, true in enumerate(truth(population, plan).contrasts.tolist()):
            figures = {name: mean_and_se(self.values[name][:, index]) for name in ("bias_at_stop", "coverage")}
            contrasts.append({"arm": population.arms[index + 1], "truth": true} | figures)
        return contrasts

    def _looks(self, plan: Plan) -> list[dict[str, Any]]:
        looks = []
        for index, look in enumerate(plan.schedule()):
            chances = {label: mean_and_se(self.values[name][:, index]) for name, label in _PER_LOOK.items()}
            looks.append(look._asdict() | chances)
        return looks

    def _contrast(self, index: int) -> dict[str, Any]:
        errors = self.values["bias"][:, index]
        errors = errors[~np.isnan(errors)]
        return {
            "arm": self.scenario.population.arms[index + 1],
            "truth": float(self.scenario.population.contrasts[index]),
            "median_bias": float(np.median(errors)) if len(errors) else None,
        } | {name: mean_and_se(self.values[name][:, index]) for name in _PER_CONTRAST}

    def _curves(self) -> dict[str, Any]:
        replicates = len(self.values["guessable"])
        means, squares = self.curves / replicates
        ses = np.sqrt(np.maximum(squares - means**2, 0) / max(replicates - 1, 1))
        return {"participants": curve_times(self.scenario.participants)} | {
            name: {"mean": mean.tolist(), "se": se.tolist() if replicates > 1 else None}
            for name, mean, se in zip(REGRETS, means.T, ses.T, strict=True)
        }


def simulate(
    scenarios: Sequence[Scenario],
    replicates: int,
    seed: int,
    run: Map = map,
    advance: Callable[[int], object] = lambda replicates: None,
) -> list[Outcome]:
    """Run each scenario on the same participants and draws. `advance` is told the size of each finished batch."""
    plans = [_batches(scenario, replicates) for scenario in scenarios]
    tasks = [(scenario, seed, batch) for scenario, plan in zip(scenarios, plans, strict=True) for batch in plan]
    finished = run(_measure, *map(list, zip(*tasks, strict=True)))
    outcomes = []
    for scenario, plan in zip(scenarios, plans, strict=True):
        batches = []
        for batch, done in zip(islice(finished, len(plan)), plan, strict=True):
            batches.append(batch)
            advance(len(done))
        outcomes.append(_joined(scenario, batches))
    return outcomes


def simulate_together(
    scenarios: Sequence[Scenario],
    replicates: int,
    seed: int,
    run: Map = map,
    advance: Callable[[int], object] = lambda replicates: None,
) -> list[Outcome]:
    """The same for planned scenarios that meet the first one's participants, who are then made only once."""
    batches = _batches(min(scenarios, key=_batch_size), replicates)
    finished = []
    for batch, each in zip(batches, run(partial(planned.measure, scenarios, seed), batches), strict=True):
        finished.append(each)
        advance(len(batch))
    return [_joined(scenario, [each[index] for each in finished]) for index, scenario in enumerate(scenarios)]


def _joined(scenario: Scenario, batches: Sequence[Batch]) -> Outcome:
    values = {name: np.concatenate([batch.values[name] for batch in batches]) for name in batches[0].values}
    return Outcome(scenario, values, np.sum([batch.curves for batch in batches], axis=0))
