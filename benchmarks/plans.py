"""Planned trials: the participants they save, their error rate, their agreement with other software, and their speed.

python -m benchmarks.plans [sizes] [random] [errors] [references] [speed]
"""

import math
import sys
import time
from itertools import count, islice
from statistics import NormalDist, geometric_mean

import numpy as np

from benchmarks import plan_references
from benchmarks.design_speed import mabwiser
from benchmarks.plan_cases import CASES
from benchmarks.random_populations import random_population
from iabtrial.domain.design.spec import Design
from iabtrial.errors import InvalidInput
from iabtrial.simulation.engine.batches import simulate
from iabtrial.simulation.engine.scenario import Scenario, truth
from iabtrial.simulation.populations import load_population
from iabtrial.simulation.study.candidates import conventional as conventional_trial
from iabtrial.simulation.study.document import SimulatedMean
from iabtrial.simulation.study.run import Study
from iabtrial.simulation.study.sample_size import first_guess

SIX = ("two-arm", "refused", "crossover", "healthy-adherer", "full-compliance", "binary")
POWER = 0.8
RANDOM_POPULATIONS, LARGEST_RANDOM = 12, 2000
quantile = NormalDist().inv_cdf


def design(population, size, plan=(), **fields):
    return Design(id="benchmark", arms=list(population.arms), max_participants=size, plan=dict(plan), **fields)


def values(trial, population, replicates, seed=1, **conditions):
    return simulate([Scenario.of(trial, population, **conditions)], replicates, seed)[0].values


def at_power(population, replicates, *, conventional):
    """The largest size, mean size and compliers' regret at exactly POWER, between two sizes on either side of it."""

    def figures(size, replicates):
        trial = design(population, size, {"futility": False})
        found = values(conventional_trial(trial) if conventional else trial, population, replicates)
        return [quantile(found["power"].mean()), size, found["stopped_at"].mean(), found["compliers_regret"].mean()]

    size = first_guess(population, design(population, 1000).plan_rule, POWER, dropout=0)
    for _ in range(3):
        size = round(size * ((2.1 + quantile(POWER)) / (2.1 + figures(size, replicates // 5)[0])) ** 2)
    below, above = (np.array(figures(round(size * factor), replicates)) for factor in (0.9, 1.1))
    along = (quantile(POWER) - below[0]) / (above[0] - below[0])
    return (below + along * (above - below))[1:]


def compare(populations, replicates):
    print("| Population | Arms | Conventional size | Maximum | Expected | Compliers' regret | Null, with futility |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    rows = []
    for population in populations:
        usual, planned = (at_power(population, replicates, conventional=each) for each in (True, False))
        trial = design(population, round(planned[0]))
        null = values(trial, Scenario.of(trial, population).under_the_null().population, replicates // 3)
        rows.append([*(planned / usual), null["stopped_at"].mean() / trial.max_participants])
        cells = " | ".join(f"{ratio:.2f}" for ratio in rows[-1])
        print(f"| `{population.name}` | {len(population.arms)} | {usual[0]:,.0f} | {cells} |", flush=True)
    means = " | ".join(f"{geometric_mean(column):.3f}" for column in zip(*rows, strict=True))
    print(f"| Geometric mean | | | {means} |")


def sizes():
    compare(map(load_population, SIX), 4000)


def random():
    compare(islice(filter(_can_be_won, map(random_population, count())), RANDOM_POPULATIONS), 1500)


def _can_be_won(population):
    try:
        return first_guess(population, design(population, 1000).plan_rule, POWER, dropout=0) <= LARGEST_RANDOM
    except InvalidInput:
        return False


def errors(cases=CASES):
    print("| Case | Participants | Type I error | Expected sample size, over the maximum |\n|---|--:|--:|--:|")
    for case in cases:
        trial = design(case.population, case.participants, case.plan, **case.fields)
        assert not truth(case.population, trial.plan_rule).works.all()
        found = values(trial, case.population, 20_000, delay=case.delay, dropout=case.dropout)
        error = SimulatedMean.of(found["type_1_error"])
        rate = f"{error.mean:.4f} ± {error.se:.4f}"
        if error.mean > 0.025 + 2 * math.sqrt(0.025 * 0.975 / 20_000):
            rate = f"**{rate}**"
        share = found["stopped_at"].mean() / case.participants
        print(f"| {case.label} | {case.participants:,} | {rate} | {share:.2f} |", flush=True)


def references():
    rows = list(plan_references.two_arms(1000))
    for figure in ("power", "mean size"):
        gaps = np.array([(ours.mean - theirs, ours.se) for label, ours, theirs in rows if label == figure])
        worst = np.abs(gaps[:, 0] / gaps[:, 1]).max()
        print(f"{len(gaps)} rpact designs, {figure}: mean gap {gaps[:, 0].mean():+.4f}, worst {worst:.1f} errors.")
    for label, ours, theirs in plan_references.multi_arm(5000):
        print(f"MAMS, {label}: {ours.mean:.4f} ± {ours.se:.4f}, against {theirs}.")


def speed():
    population, size, replicates = load_population("refused"), 2000, 10_000
    trial = design(population, size)
    study = Study(population=population, design=trial, participants=size, replicates=replicates, seed=1)
    jobs = {"The plan alone": lambda: values(trial, population, replicates), "The whole study": study.run}
    for label, job in jobs.items():
        before = mabwiser(1, clock=time.process_time)
        started = time.process_time()
        job()
        ours = size * replicates / (time.process_time() - started)
        theirs = (before + mabwiser(1, clock=time.process_time)) / 2
        print(
            f"{label}: {ours:,.0f} participants a second, MABWiser {theirs:,.0f}: {ours / theirs:.0f}× (target 400×)."
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (sizes, random, errors, references, speed)}
    for name in sys.argv[1:] or parts:
        parts[name]()
        print()
