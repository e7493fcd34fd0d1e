"""The three 2SLS policies of Kallus, Instrument-Armed Bandits (arXiv 1705.07377), section 4.

Each explores while μ̂ cannot be estimated. In their formulas m is the number of open arms.
"""

import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from iabtrial.stats.data import Bools, Floats, Ints, share
from iabtrial.stats.evidence import TOLERANCE, Evidence, TwoStage, two_stage
from iabtrial.stats.policies.base import Policy, highest, only_open
from iabtrial.stats.policies.parameters import PositiveNumber

DEFAULT_ALPHA = 0.05
_ALPHA = PositiveNumber(
    "Tuning value alpha",
    f"Smaller keeps allocation equal for longer. Take it from a design study. By default {DEFAULT_ALPHA}.",
)
_GAMMA = PositiveNumber("Tuning value gamma", "Smaller keeps allocation equal for longer. By default 20.")
Alpha = Annotated[float, _ALPHA]


@dataclass(frozen=True)
class Greedy:
    estimable: Bools
    """(R, 1)"""
    probabilities: Floats
    """(R, m) equal shares for the open arms with the highest μ̂."""

    @classmethod
    def of(cls, fit: TwoStage, open_arms: Bools) -> "Greedy":
        return cls(fit.estimable, highest(fit.means, open_arms, TOLERANCE * fit.scale))

    def unless(self, explore: Bools, assigned: Ints, open_arms: Bools) -> Floats:
        """The least-assigned arm in the rows that explore or have no estimate, and the greedy one elsewhere."""
        least_assigned = highest(-assigned.astype(float), open_arms)
        return np.where(explore | ~self.estimable, least_assigned, self.probabilities)


def _fewest(assigned: Ints, open_arms: Bools) -> Floats:
    """(R, 1) the count of the least-assigned open arm."""
    counts = only_open(assigned.astype(float), open_arms, fill=np.inf)
    fewest: Floats = counts.min(axis=1, keepdims=True)
    return fewest


@dataclass(frozen=True, kw_only=True)
class EpsilonDecay(Policy):
    """Uniform with probability min(1, m / (αt)), and otherwise argmax μ̂."""

    name = "2sls-epsilon-decay"
    label = "Adaptive, with a falling share at random"
    alpha: Alpha = DEFAULT_ALPHA

    def fit(self, evidence: Evidence, open_arms: Bools) -> Greedy:
        return Greedy.of(two_stage(evidence, open_arms), open_arms)

    def choose(self, belief: Greedy, assigned: Ints, t: int, open_arms: Bools) -> Floats:
        m = int(open_arms.sum())
        scheduled = min(1, m / (self.alpha * t))
        epsilon = np.where(belief.estimable, scheduled, 1.0)
        mixture: Floats = (1 - epsilon) * belief.probabilities + epsilon * share(open_arms)
        return mixture


@dataclass(frozen=True, kw_only=True)
class FixedSchedule(Policy):
    """The least-assigned arm while its count is below log(t) / α, and otherwise argmax μ̂."""

    name = "2sls-fixed-schedule"
    label = "Adaptive, with a minimum for each arm"
    alpha: Alpha = DEFAULT_ALPHA

    def fit(self, evidence: Evidence, open_arms: Bools) -> Greedy:
        return Greedy.of(two_stage(evidence, open_arms), open_arms)

    def choose(self, belief: Greedy, assigned: Ints, t: int, open_arms: Bools) -> Floats:
        behind_schedule = _fewest(assigned, open_arms) < math.log(t) / self.alpha
        return belief.unless(behind_schedule, assigned, open_arms)


@dataclass(frozen=True)
class Schedule:
    greedy: Greedy
    rate: Floats
    """(R, 1) α̂ / σ_min(P̂)²"""
    inverse: Floats
    """(R, m, m) P̂⁻¹, whose largest singular value is 1 / σ_min(P̂)."""


@dataclass(frozen=True, kw_only=True)
class Adaptive(Policy):
    """Fixed-schedule with α̂ = γ·σ_min(P̂)²·δ̂² / (8m(δ̂ + 1)), where δ̂ is the leader's margin in units of sd."""

    name = "2sls-adaptive"
    label = "Adaptive, with a self-tuning minimum"
    gamma: Annotated[float, _GAMMA] = 20.0

    def fit(self, evidence: Evidence, open_arms: Bools) -> Schedule:
        fit = two_stage(evidence, open_arms)
        greedy = Greedy.of(fit, open_arms)
        means = only_open(fit.means, open_arms)
        challengers = np.where(greedy.probabilities > 0, -np.inf, means)
        margin = means.max(axis=1, keepdims=True) - challengers.max(axis=1, keepdims=True)
        sd = self.outcome_sd(evidence.by_treatment(), fit.means)

        # With no challenger or no sd, δ̂ is zero and the policy explores.
        measurable = np.isfinite(margin) & (sd > 0)
        delta = np.divide(margin, sd, out=np.zeros_like(sd), where=measurable)
        rate = self.gamma * delta**2 / (8 * open_arms.sum() * (delta + 1))
        return Schedule(greedy, rate, fit.inverse)

    def choose(self, belief: Schedule, assigned: Ints, t: int, open_arms: Bools) -> Floats:
        # "Fewest < log(t) / α̂" is the same as "‖P̂⁻¹‖₂² > limit".
        limit = _fewest(assigned, open_arms) * belief.rate / math.log(max(t, 2))
        behind_schedule = _squared_norm_exceeds(belief.inverse, limit[:, 0])
        return belief.greedy.unless(behind_schedule[:, None], assigned, open_arms)


def _squared_norm_exceeds(matrices: Floats, limit: Floats) -> Bools:
    """(R,) whether ‖M‖₂² > limit. Cheap bounds on the norm settle most rows without an SVD."""
    squares = matrices**2
    longest_column = squares.sum(axis=1).max(axis=1)
    longest_row = squares.sum(axis=2).max(axis=1)
    at_least = np.maximum(longest_column, longest_row)
    at_most = squares.sum(axis=(1, 2))

    exceeds: Bools = at_least > limit
    unsure = ~exceeds & (limit < at_most)
    if unsure.any():
        largest_singular_value = np.linalg.svd(matrices[unsure], compute_uv=False)[:, 0]
        exceeds[unsure] = largest_singular_value**2 > limit[unsure]
    return exceeds
