"""The target ratio of `2sls-optimal`: the allocation that best measures the treatment that is likely to be selected."""

import math

import numpy as np

from iabtrial.stats.data import Bools, Floats, share
from iabtrial.stats.inference import Contrasts, pairs
from iabtrial.stats.plan.schedule import Plan

PRIOR_COMPLIERS = 2.0
"""Each arm is taken to have had this many more people who complied."""
FOCUS = 1.5
"""A treatment's priority is its chance of being best, to this power."""
LEAST_PRIORITY = 0.001
EQUAL_SHARE = 0.1
"""This much of the allocation is always equal."""

_erfc = np.vectorize(math.erfc, otypes=[float])


def optimal_target(plan: Plan, fit: Contrasts, counts: Floats, open_arms: Bools) -> Floats:
    """(R, m) the ratio until the next analysis, from (R, m, m) counts, and (m,) or (R, m) open arms.

    The variance of treatment j's effect goes as Σ_z w_jz²/π_z, so π_z ∝ √(Σ_j q_j·w_jz²) minimises the sum of the
    variances, weighted by the priorities q.
    """
    is_open = np.broadcast_to(open_arms, (len(counts), plan.arms))
    equal = share(is_open)
    if plan.arms == 2:
        return equal
    in_play = is_open[:, 1:]
    priority = in_play * (_chance_of_being_best(plan, fit, in_play) ** FOCUS + LEAST_PRIORITY)
    need = np.sqrt(np.einsum("rj,rjz->rz", priority, arm_weights(plan, counts) ** 2)) * is_open
    optimal = share(np.where(need.any(axis=1, keepdims=True), need, equal))
    return (1 - EQUAL_SHARE) * optimal + EQUAL_SHARE * equal


def arm_weights(plan: Plan, counts: Floats) -> Floats:
    """(R, m − 1, m) w, where treatment j's effect is in proportion to Σ_z w_jz·ȳ_z, and Σ_z |w_jz| = 1."""
    identity = np.eye(plan.arms)
    against_control = identity[1:] - identity[0]
    if plan.estimand == "itt":
        return np.broadcast_to(against_control / 2, (len(counts), *against_control.shape))
    compliance = share(counts + PRIOR_COMPLIERS * identity)
    ridge = identity / np.maximum(counts.sum(axis=(1, 2)), 1)[:, None, None]
    inverse = np.linalg.solve(compliance.mT @ compliance + ridge, compliance.mT)
    weights = against_control @ inverse
    total = np.abs(weights).sum(axis=2, keepdims=True)
    scaled: Floats = weights / np.where(total > 0, total, 1)
    return scaled


def _chance_of_being_best(plan: Plan, fit: Contrasts, in_play: Bools) -> Floats:
    """(R, m − 1) in proportion to the product of the chances that a treatment beats each of its open rivals.

    Each chance is Φ(z) for that pair. A weak first stage bounds z, so it cannot make a wild estimate look certain.
    """
    treatments = plan.arms - 1
    first, second = (arms[treatments:] - 1 for arms in pairs(plan.arms))
    z = np.nan_to_num(plan.sign * fit.z(0.0)[:, treatments:])
    second_wins = _erfc(-np.clip(z, -5, 5) / math.sqrt(2)) / 2

    beats = np.ones((len(z), treatments, treatments))
    beats[:, second, first] = second_wins
    beats[:, first, second] = 1 - second_wins
    beats_all = np.where(in_play[:, None, :], beats, 1).prod(axis=2) * in_play
    total = beats_all.sum(axis=1, keepdims=True)
    chance: Floats = beats_all / np.where(total > 0, total, 1)
    return chance
