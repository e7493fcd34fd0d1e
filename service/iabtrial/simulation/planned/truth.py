"""What is true of a population, in the terms of a plan."""

from dataclasses import dataclass

import numpy as np

from iabtrial.simulation.populations import Population
from iabtrial.stats.data import Bools, Floats
from iabtrial.stats.plan import Plan


@dataclass(frozen=True)
class Truth:
    """Each array has an entry for each active treatment."""

    contrasts: Floats
    """The estimand, as treatment minus control."""
    lead: Floats
    """How far the advantage over the control exceeds the margin."""
    works: Bools
    """Whether it does exceed it, so that showing the treatment is no error."""
    best: Bools
    """Those that work, and that no other beats."""


def truth(population: Population, plan: Plan) -> Truth:
    means = population.itt_means if plan.estimand == "itt" else population.treatment_means
    contrasts = means[1:] - means[0]
    lead = plan.sign * contrasts - plan.margin
    works = lead > population.tolerance
    return Truth(contrasts, lead, works, works & (lead >= lead.max() - population.tolerance))


def null_population(population: Population, plan: Plan) -> Population:
    """The same people, taking the same treatments, when each treatment's advantage is exactly the margin."""
    contrasts = np.full(plan.arms - 1, plan.sign * plan.margin)
    if plan.estimand == "itt":
        uptake = population.compliance[1:, 1:] - population.compliance[0, 1:]
        contrasts = np.linalg.pinv(uptake) @ contrasts
    return population.with_effects(contrasts.tolist())
