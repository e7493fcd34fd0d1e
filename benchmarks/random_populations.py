"""Populations that nobody chose, for checking that a result is not a property of the built-in ones."""

import random

import numpy as np

from iabtrial.simulation.populations.numbers import NumberPopulation

WEAKEST = 0.1
"""The smallest σ_min(P) that is kept. Below it, 2,000 participants say next to nothing about treatments."""


def random_population(seed: int) -> NumberPopulation:
    """2 to 5 arms, 15% to 90% compliers, up to four other types, and confounding of up to 1 sd in any direction."""
    rng = random.Random(seed)
    while True:
        arms = [f"arm {index}" for index in range(rng.randint(2, 5))]
        effects = [rng.uniform(0, 0.5) for _ in arms[1:]]
        effects.append(max(effects) + rng.uniform(0.15, 0.7))
        rng.shuffle(effects)
        compliers, confounding = rng.uniform(0.15, 0.9), rng.uniform(0, 1)
        weights = [rng.expovariate(1) for _ in range(rng.randint(1, 4))]
        kinds = [(compliers, arms)] + [((1 - compliers) * w / sum(weights), _takes(rng, arms)) for w in weights]
        types = []
        for share, takes in kinds:
            level = rng.gauss(0, confounding)
            types.append({"share": share, "takes": takes, "means": [level + effect for effect in effects]})
        population = NumberPopulation(
            f"random-{seed}", {"arms": arms, "noise": {"kind": "normal", "sd": 1}, "types": types}
        )
        if np.linalg.svd(population.compliance, compute_uv=False)[-1] >= WEAKEST:
            return population


def _takes(rng: random.Random, arms: list[str]) -> list[str]:
    """An always-taker, someone who falls back to control from some arms, or someone who crosses over."""
    while True:
        takes = rng.choice(
            [
                [rng.choice(arms)] * len(arms),
                [rng.choice([arm, arms[0]]) for arm in arms],
                [rng.choice([arm, rng.choice(arms)]) for arm in arms],
            ]
        )
        if takes != arms:
            return takes
