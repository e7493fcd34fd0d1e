"""Gives the engine the participants and the random numbers of a rehearsal, so that the two can be compared."""

import numpy as np

from iabtrial.simulation.engine.arrivals import Arrivals
from iabtrial.stats.allocation import secret_from_seed, uniforms


def rehearsed_arrivals(scenario, seed, strata=0):
    """One trial's, with `Conditions` of the default seed, in a design with this many stratum factors."""
    population, n = scenario.population, scenario.participants
    types, noise, baseline = population.sample(n, seed)
    baseline = baseline[:, [list(population.baseline.values()).index(variable) for variable in scenario.baseline]]
    for_arm, for_balance = np.transpose([uniforms(secret_from_seed(seed), t) for t in range(1, n + 1)])
    stays = np.random.default_rng([0, 1]).random((n, 2 + strata))[:, 0] >= scenario.dropout
    columns = types, noise, baseline, for_arm, for_balance, stays, np.zeros(n, np.int64)
    return Arrivals(*(column[None] for column in columns))
