"""Compliers' regret of `2sls-directed` beside the best of the paper's three policies, and under drift. Prints tables.

python -m benchmarks.directed
"""

import os
from statistics import geometric_mean

from benchmarks.paper import PAPER, UCB
from benchmarks.random_populations import random_population
from benchmarks.regrets import alpha, figure, regrets
from iabtrial.simulation.engine.batches import local_cores
from iabtrial.simulation.populations import load_population

NAMED = ("kallus-2", "refused", "crossover", "two-arm", "full-compliance", "healthy-adherer")
UNSEEN = range(900_000, 900_030)
"""Seeds of populations that played no part in choosing the policy's constants."""
OURS, PARTICIPANTS = "2sls-directed", 2000


def lost(population, names, replicates, run):
    results = regrets(population, names, PARTICIPANTS, replicates, run)
    return {name: result.compliers_regret for name, result in results.items()}


def against_paper(population, others, replicates, run):
    """Prints a row, and returns our regret over that of the paper's best."""
    found = lost(population, [*others, *PAPER, OURS], replicates, run)
    best = min((found[name] for name in PAPER), key=lambda value: value.mean)
    ratio = found[OURS].mean / best.mean
    cells = " | ".join(map(figure, [*(found[name] for name in others), best, found[OURS]]))
    print(f"| {population.name} | {alpha(population):.4g} | {cells} | {ratio:.2f}× |", flush=True)
    return ratio


def table(populations, others, replicates, run):
    header = ["Population", "α", *others, "Best of the paper's three", OURS, "Ratio"]
    print(f"\n| {' | '.join(header)} |\n{'|---' * len(header)}|")
    ratios = [against_paper(population, others, replicates, run) for population in populations]
    print(f"\nGeometric mean {geometric_mean(ratios):.2f}×, worst {max(ratios):.2f}×, ", end="")
    print(f"{sum(ratio > 1.05 for ratio in ratios)} of {len(ratios)} above 1.05×. {replicates:,} replicates.")


if __name__ == "__main__":
    print("Targets: a geometric mean of at most 0.70×, none above 1.05×, and under drift less regret than uniform.")
    with local_cores(os.cpu_count()) as run:
        table(map(load_population, NAMED), UCB, 1000, run)
        print(f"\n| Population | uniform | {OURS}, drift −1 sd | drift +1 sd | 2sls-fixed-schedule, −1 sd | +1 sd |")
        print("|---" * 6 + "|")
        for population in map(load_population, NAMED):
            names = ["uniform", OURS, "2sls-fixed-schedule"]
            down, up = (lost(population.changed(drift=s * population.file.noise.sd), names, 400, run) for s in (-1, 1))
            cells = [up["uniform"], *(each[name] for name in names[1:] for each in (down, up))]
            print(f"| {population.name} | {' | '.join(map(figure, cells))} |", flush=True)
        table(map(random_population, UNSEEN), [], 400, run)
