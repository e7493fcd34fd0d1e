"""Regret with no floor and no analysis, as the paper measures it. Shared by the `paper` and `directed` benchmarks."""

from dataclasses import replace

import numpy as np

from iabtrial.domain.design.spec import Design
from iabtrial.simulation.engine.batches import simulate
from iabtrial.simulation.engine.scenario import Scenario
from iabtrial.simulation.study.candidates import Candidate
from iabtrial.simulation.study.results import open_ended_result

SEED = 1
GAMMA = 20


def alpha(population):
    """20 times the bound of the paper's Theorem 8 with ψ = 1/2. It rests on the truth, which no real trial knows."""
    means, m = population.treatment_means, len(population.arms)
    gap = means.max() - means[~population.best()].max()
    return GAMMA * np.linalg.svd(population.compliance, compute_uv=False)[-1] ** 2 * min(1 / 8, gap**2 / 4) / m


def regrets(population, names, participants, replicates, run):
    """Each policy's results. The paper's are told the sd and have no burn-in; `2sls-directed` has 3 for each arm."""
    tuned = {"2sls-epsilon-decay": {"alpha": alpha(population)}, "2sls-adaptive": {"gamma": GAMMA}}
    tuned["2sls-fixed-schedule"] = tuned["2sls-epsilon-decay"]

    def scenario(name):
        ours = name == "2sls-directed"
        policy = {"name": name} if ours else {"name": name, "sd": 1} | tuned.get(name, {})
        arms = list(population.arms)
        design = Design(id="regret", arms=arms, policy=policy, min_probability=0, burn_in=3 * len(arms) * ours)
        return replace(Scenario.of(design, population), participants=participants, stopping=None)

    scenarios = [scenario(name) for name in names]
    found = zip(names, scenarios, simulate(scenarios, replicates, SEED, run), strict=True)
    return {
        name: open_ended_result(Candidate(Design(id="regret", arms=population.arms), name), each, batch)
        for name, each, batch in found
    }


def figure(value):
    return f"{value.mean:.1f} ± {value.se:.1f}"
