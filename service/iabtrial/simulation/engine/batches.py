"""Run scenarios over many replicates, in batches that fit in memory."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import islice, pairwise

import numpy as np

from iabtrial.simulation.engine.measures import CURVE_POINTS, Batch, measure_group_sequential
from iabtrial.simulation.engine.open_ended import measure_open_ended
from iabtrial.simulation.engine.scenario import Scenario
from iabtrial.simulation.engine.workers import Map

_BATCH_SIZE = 500
_BATCH_FLOATS = 2 * 10**7
_PLANNED_BATCH_SIZE = 2600
_PLANNED_BATCH_PARTICIPANTS = 6 * 10**6


def simulate(
    scenarios: Sequence[Scenario],
    replicates: int,
    seed: int,
    run: Map = map,
    advance: Callable[[int], object] = lambda trials: None,
    *,
    together: bool = False,
) -> list[Batch]:
    """Every replicate of each scenario, on the same participants and draws. `advance` is told of trials as they end.

    `together` makes the participants only once, for group-sequential scenarios that differ in nothing about them.
    """
    groups = [scenarios] if together else [[scenario] for scenario in scenarios]
    divisions = [_divided(replicates, min(map(_batch_size, group))) for group in groups]
    tasks = [(group, part) for group, parts in zip(groups, divisions, strict=True) for part in parts]
    finished = run(partial(_measure, seed), *map(list, zip(*tasks, strict=True)))
    results = []
    for parts in divisions:
        done = []
        for batches, part in zip(islice(finished, len(parts)), parts, strict=True):
            done.append(batches)
            advance(len(part) * len(batches))
        results += [_joined(batches) for batches in zip(*done, strict=True)]
    return results


def _measure(seed: int, scenarios: Sequence[Scenario], replicates: range) -> list[Batch]:
    if scenarios[0].plan:
        return measure_group_sequential(scenarios, seed, replicates)
    return [measure_open_ended(scenario, seed, replicates) for scenario in scenarios]


def _batch_size(scenario: Scenario) -> int:
    m = len(scenario.population.arms)
    rules = scenario.rules
    if scenario.plan:
        # A group-sequential trial holds all of its participants at once.
        held = scenario.participants * (1 + len(scenario.baseline) / 4) + (2 * m**4 + scenario.strata * m) / 8
        if rules.policy.needs_running_sums:
            held *= 1 + m * m / 4
        if not scenario.kind.is_analysed_as_recorded:
            held *= 4 + m
        return min(_PLANNED_BATCH_SIZE, 1 + int(_PLANNED_BATCH_PARTICIPANTS / held))
    steps_held = min(scenario.delay + rules.update_every + rules.burn_in, scenario.participants)
    floats_per_replicate = 2 * m**4 + (steps_held + CURVE_POINTS) * (m + 4) + scenario.strata * m
    return min(_BATCH_SIZE, 1 + _BATCH_FLOATS // floats_per_replicate)


def _divided(replicates: int, size: int) -> list[range]:
    """An even number of equal batches, none above this size. The number of workers plays no part."""
    if replicates <= size // 2:
        return [range(replicates)]
    count = min(replicates, 2 * math.ceil(replicates / (2 * size)))
    ends = [replicates * i // count for i in range(count + 1)]
    return [range(start, stop) for start, stop in pairwise(ends)]


def _joined(batches: Sequence[Batch]) -> Batch:
    values = {name: np.concatenate([batch.values[name] for batch in batches]) for name in batches[0].values}
    return Batch(values, np.sum([batch.curves for batch in batches], axis=0))
