"""The four regrets of Kallus, Instrument-Armed Bandits, section 3: expected values given the assignments made.

Participants arrive independently of their assignment, so each regret is a fixed price per assignment to each arm.
"""

import numpy as np

from iabtrial.simulation.populations.base import Population
from iabtrial.stats.data import Floats

REGRETS = {
    "itt_regret": "ITT regret",
    "static_treatment_regret": "Static treatment regret",
    "latent_class_regret": "Latent-class regret",
    "compliers_regret": "Compliers' regret",
}
"""The name of each regret in JSON, and its label."""


def regret_rates(population: Population, higher_is_better: bool = True) -> Floats:
    """(m, 4) the expected regret of one assignment to each arm, in the order of REGRETS."""
    sign = 1 if higher_is_better else -1
    effects = population.type_means - population.type_means[:, :1]
    gain_by_type = sign * population.shares[:, None] * effects

    # The paper's latent classes are the distinct rows of `takes`, and a file may split one class into several types.
    classes, membership = np.unique(population.takes, axis=0, return_inverse=True)
    gain_by_class = np.zeros(classes.shape)
    np.add.at(gain_by_class, membership, gain_by_type)

    gain_of_arm = np.take_along_axis(gain_by_class, classes, axis=1).sum(axis=0)
    best_arm = gain_of_arm.max()
    best_treatment_for_all = gain_by_class.sum(axis=0).max()
    best_treatment_for_each_class = gain_by_class.max(axis=1).sum()
    gain_of_compliers = gain_by_type[population.compliers].sum(axis=0)
    rates = [
        best_arm - gain_of_arm,
        best_treatment_for_all - gain_of_arm,
        best_treatment_for_each_class - gain_of_arm,
        gain_of_compliers.max() - gain_of_compliers,
    ]
    return np.stack(rates, axis=1)
