"""The participants who arrive at each of R trials, and the random numbers that will assign them."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from iabtrial.simulation.engine.scenario import Scenario
from iabtrial.simulation.populations.baseline import draw_baseline
from iabtrial.stats.balance import Memory
from iabtrial.stats.data import Bools, Floats, Ints

_AT_ONCE = 128
# These have streams of their own, so that a design's factors and outcome do not change whom it meets.
_BASELINE_STREAM = 1
_NOISE_STREAM = 18


class Arrivals(NamedTuple):
    """Each array has the trials on its first axis, and participants in order of arrival on its second."""

    types: Ints
    noise: Floats
    baseline: Floats
    """These three are as in `Participants`, with the scenario's baseline variables."""
    arm_uniform: Floats
    balance_uniform: Floats
    """These two are read a participant at a time, so their first axis is last in memory."""
    stays: Bools
    """Whether they do not drop out."""
    stratum: Ints


def arrivals(scenario: Scenario, seed: int, replicates: range) -> Iterator[Arrivals]:
    """The participants, a run at a time. A replicate has its own streams, so its batch and policy change nobody."""
    population, n = scenario.population, scenario.participants

    def streams(*key: int) -> list[np.random.Generator]:
        return [np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(r, *key))) for r in replicates]

    def uniforms(from_streams: list[np.random.Generator], *shape: int) -> Floats:
        drawn = np.empty((len(replicates), *shape))
        for stream, out in zip(from_streams, drawn, strict=False):
            stream.random(out=out)
        return drawn

    main_streams = streams()
    baseline_streams = streams(_BASELINE_STREAM) if scenario.baseline else []
    noise_streams = streams(_NOISE_STREAM) if population.uniform_count > 1 else []
    for start in range(0, n, _AT_ONCE):
        t = np.arange(start, min(start + _AT_ONCE, n)) + 1
        drawn = np.moveaxis(uniforms(main_streams, len(t), 6), -1, 0)
        for_type, _, for_arm, for_balance, for_dropout, for_stratum = drawn
        for_noise = drawn[1:2]
        if noise_streams:
            for_noise = np.moveaxis(uniforms(noise_streams, len(t), population.uniform_count), -1, 0)
        for_baseline = uniforms(baseline_streams, len(t), 2, len(scenario.baseline))

        types = population.draw_types(for_type, t / n)
        baseline = draw_baseline(scenario.baseline, for_noise[0], for_baseline)
        stratum = _strata(scenario, baseline) if scenario.baseline else for_stratum * scenario.strata
        yield Arrivals(
            types=types.astype(np.int16),
            noise=population.draw_noise(types, for_noise, t, n),
            baseline=baseline,
            arm_uniform=np.asfortranarray(for_arm),
            balance_uniform=np.asfortranarray(for_balance),
            stays=for_dropout >= scenario.dropout,
            stratum=stratum.astype(np.int16),
        )


def joined(runs: Iterable[Arrivals]) -> Arrivals:
    return Arrivals(*(np.concatenate(parts, axis=1) for parts in zip(*runs, strict=True)))


def _strata(scenario: Scenario, baseline: Floats) -> Ints:
    """Each combination of levels is a stratum. Where there are more than are simulated, some share one."""
    stratum = np.zeros(baseline.shape[:-1], np.int64)
    for place, count in enumerate(scenario.factors):
        stratum = (stratum * count + baseline[..., place].astype(np.int64)) % scenario.strata
    return stratum


def balance_groups(scenario: Scenario, stratum: Ints, baseline: Floats) -> Ints:
    """(R, G) the rows of the balance's memory that one participant of each trial belongs to."""
    if scenario.rules.balancing is None:
        return stratum[:, None]
    whole_trial = np.zeros((len(stratum), 1), np.int64)
    first_rows = np.cumsum((1, *scenario.factors))[:-1]
    return np.hstack([whole_trial, first_rows + baseline[:, : len(scenario.factors)].astype(np.int64)])


def empty_memories(scenario: Scenario, replicates: int) -> Memory:
    m = len(scenario.population.arms)
    if scenario.rules.balancing is None:
        return np.zeros((replicates, scenario.strata, m), np.int64)
    return np.zeros((replicates, 1 + sum(scenario.factors), m))
