"""The three 2SLS policies of Kallus, Instrument-Armed Bandits (arXiv 1705.07377), section 4.

Each explores while μ̂ cannot be estimated. In their formulas m is the number of open arms.
"""

import math
from dataclasses import dataclass

import numpy as np

from iabtrial.stats.data import Bools, Floats, Ints
from iabtrial.stats.evidence import TOLERANCE, Evidence, TwoStage, two_stage
from iabtrial.stats.policies.base import Policy, highest, only_open, share

DEFAULT_ALPHA = 0.05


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
        return np.where(explore | ~self.estimable, highest(-assigned.astype(float), open_arms), self.probabilities)


def _fewest(assigned: Ints, open_arms: Bools) -> Floats:
    fewest: Floats = only_open(assigned.astype(float), open_arms, np.inf).min(1, keepdims=True)
    return fewest


@dataclass(frozen=True, kw_only=True)
class EpsilonDecay(Policy):
    """Uniform with probability min(1, m / (αt)), and otherwise argmax μ̂."""

    name = "2sls-epsilon-decay"
    alpha: float = DEFAULT_ALPHA

    def fit(self, evidence: Evidence, open_arms: Bools) -> Greedy:
        return Greedy.of(two_stage(evidence, open_arms), open_arms)

    def choose(self, belief: Greedy, assigned: Ints, t: int, open_arms: Bools) -> Floats:
        epsilon = np.where(belief.estimable, min(1, int(open_arms.sum()) / (self.alpha * t)), 1.0)
        mixture: Floats = (1 - epsilon) * belief.probabilities + epsilon * share(open_arms)
        return mixture


@dataclass(frozen=True, kw_only=True)
class FixedSchedule(Policy):
    """The least-assigned arm while its count is below log(t) / α, and otherwise argmax μ̂."""

    name = "2sls-fixed-schedule"
    alpha: float = DEFAULT_ALPHA

    def fit(self, evidence: Evidence, open_arms: Bools) -> Greedy:
        return Greedy.of(two_stage(evidence, open_arms), open_arms)

    def choose(self, belief: Greedy, assigned: Ints, t: int, open_arms: Bools) -> Floats:
        return belief.unless(_fewest(assigned, open_arms) < math.log(t) / self.alpha, assigned, open_arms)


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
    gamma: float = 20.0

    def fit(self, evidence: Evidence, open_arms: Bools) -> Schedule:
        fit = two_stage(evidence, open_arms)
        greedy = Greedy.of(fit, open_arms)
        means = only_open(fit.means, open_arms)
        gap = means.max(1, keepdims=True) - np.where(greedy.probabilities > 0, -np.inf, means).max(1, keepdims=True)
        sd = self.outcome_sd(evidence.by_treatment(), fit.means)
        delta = np.divide(gap, sd, out=np.zeros_like(sd), where=np.isfinite(gap) & (sd > 0))
        return Schedule(greedy, self.gamma * delta**2 / (8 * open_arms.sum() * (delta + 1)), fit.inverse)

    def choose(self, belief: Schedule, assigned: Ints, t: int, open_arms: Bools) -> Floats:
        # Explore when ‖P̂⁻¹‖₂² exceeds this limit. Cheap bounds on the norm settle most rows without an SVD.
        limit = (_fewest(assigned, open_arms) * belief.rate)[:, 0] / math.log(max(t, 2))
        squares = belief.inverse**2
        norm = np.maximum(squares.sum(1).max(1), squares.sum(2).max(1))
        unsure = (norm <= limit) & (limit < squares.sum((1, 2)))
        if unsure.any():
            norm[unsure] = np.linalg.svd(belief.inverse[unsure], compute_uv=False)[:, 0] ** 2
        return belief.greedy.unless((norm > limit)[:, None], assigned, open_arms)
