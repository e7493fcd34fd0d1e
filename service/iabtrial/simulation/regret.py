"""The four regrets of Kallus, Instrument-Armed Bandits, section 3: expected values given the assignments made.

Participants arrive independently of their assignment, so each regret is a fixed price per assignment to each arm.
"""

import numpy as np

from iabtrial.simulation.populations import Population
from iabtrial.stats.data import Floats, Ints

REGRETS = {
    "itt_regret": "ITT regret",
    "static_treatment_regret": "Static treatment regret",
    "latent_class_regret": "Latent-class regret",
    "compliers_regret": "Compliers' regret",
}
"""The name of each regret in JSON, and its label."""


def regret_rates(population: Population, higher_is_better: bool = True) -> Floats:
    """(m, 4) the expected regret of one assignment to each arm, in the order of REGRETS."""
    means = population.type_means - population.type_means[:, :1]
    totals = (1 if higher_is_better else -1) * population.shares[:, None] * means
    # The paper's latent classes are the distinct rows of `takes`, and a file may split one class into several types.
    classes, membership = np.unique(population.takes, axis=0, return_inverse=True)
    by_class = np.zeros(classes.shape)
    np.add.at(by_class, membership, totals)
    itt = np.take_along_axis(by_class, classes, 1).sum(0)
    compliers = totals[population.compliers].sum(0)
    return np.stack(
        [itt.max() - itt, by_class.sum(0).max() - itt, by_class.max(1).sum() - itt, compliers.max() - compliers], 1
    )


def regrets(population: Population, arms: Ints | list[int], higher_is_better: bool = True) -> dict[str, float]:
    """Each regret of one trial's sequence of assigned arms."""
    totals = np.bincount(arms, minlength=len(population.arms)) @ regret_rates(population, higher_is_better)
    return dict(zip(REGRETS, totals.tolist(), strict=True))
