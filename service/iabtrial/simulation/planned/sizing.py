"""A first guess at a planned trial's size, from which the search by simulation starts."""

import math

import numpy as np

from iabtrial.errors import InvalidInput
from iabtrial.simulation.planned.truth import truth
from iabtrial.simulation.populations import Population
from iabtrial.stats.plan import Plan
from iabtrial.stats.plan.spending import upper_quantile

LARGEST = 200_000
FEWEST_IN_EACH_ARM = 5
_SAMPLE = 5000


def first_guess(population: Population, plan: Plan, power: float, dropout: float) -> int:
    """The size at which one look, with equal allocation, would show the best treatment with this power.

    Its contrast is Σ_z w_z·ȳ_z, so with n/m outcomes in each arm its variance is about σ²·m·Σ w² / n.
    """
    true = truth(population, plan)
    if not true.works.any():
        direction = "higher" if plan.higher_is_better else "lower"
        raise InvalidInput(
            f"No treatment beats the control by more than the margin of {plan.margin:g} when {direction} is better, so "
            "no size has any power. Check that the control comes first, and the outcome's direction "
            "(--lower-is-better). To show that a treatment is not much worse, give a negative --margin."
        )
    best = int(true.lead.argmax()) + 1
    weights = _arm_weights(population, plan, best)

    people = population.sample(_SAMPLE, seed=0)
    variances = np.array([population.respond(people, arm)[1].var() for arm in range(plan.arms)])
    variance = plan.arms * float(weights**2 @ variances)
    distance = max(upper_quantile(plan.alpha_each) - upper_quantile(power), 0)
    size = variance * (distance / float(true.lead.max())) ** 2 / (1 - dropout)
    if size > LARGEST:
        raise InvalidInput(
            f"This trial would need roughly {size:,.0f} participants, and the search goes up to {LARGEST:,}. Check the "
            "effects, the sd and the shares who take each treatment, or study one size with --participants."
        )
    return max(math.ceil(size), FEWEST_IN_EACH_ARM * plan.arms)


def _arm_weights(population: Population, plan: Plan, treatment: int) -> np.ndarray:
    identity = np.eye(plan.arms)
    contrast = identity[treatment] - identity[0]
    if plan.estimand == "itt":
        return np.asarray(contrast)
    weights = contrast @ np.linalg.pinv(population.compliance)
    if not np.allclose(weights @ population.compliance, contrast, atol=1e-6):
        raise InvalidInput(
            f"Assignment does not change who takes {population.arms[treatment]} rather than the control, so no size "
            "can show its effect. Check the shares who take each treatment."
        )
    return np.asarray(weights)
