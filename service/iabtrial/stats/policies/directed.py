"""`2sls-directed`: find what is in doubt, then assign the arm that resolves the doubt most cheaply.

The constants were chosen on randomly generated populations. Everything is in units of the outcome's sd.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from iabtrial.stats.data import Bools, Floats, Ints, share
from iabtrial.stats.evidence import TOLERANCE, Evidence
from iabtrial.stats.policies.base import Policy, can_compare, highest
from iabtrial.stats.policies.normal import log_cdf

EFFECT_PRIOR = 2.0
"""The prior precision of each treatment's mean about their average. With it a singular P̂ needs no special case."""
DRIFT_PRIOR = 120.0
"""The prior precision of the trend per sd of time: over the trial so far, a drift of 0.3 is unsurprising."""
SHARPNESS = 2.0
"""A challenger's weight falls as Φ(−SHARPNESS·z), where z is how many posterior sds it is behind."""
EXPLORATION = 256.0
"""Scales every challenger's weight, before that is capped at 1."""


@dataclass(frozen=True, kw_only=True)
class Directed(Policy):
    """The leading treatment has weight 1. Each challenger has up to 1, which goes to the arms that best test it."""

    name = "2sls-directed"
    label = "Adaptive, towards most people taking the best treatment"
    uses_time = True

    def fit(self, evidence: Evidence, open_arms: Bools) -> Floats:
        counts = evidence.counts
        arm_sizes = counts.sum(axis=2, keepdims=True)
        means, covariance = _posterior(evidence, arm_sizes)
        sd = self.outcome_sd(evidence.by_treatment(), means)
        ready = can_compare(arm_sizes[:, :, 0], sd, open_arms)
        means = means / np.where(ready, sd, np.inf)

        # For each treatment j: how far it is behind the leader, and the posterior sd of that gap.
        leader = highest(means, open_arms, TOLERANCE)
        leading_mean = (leader * means).sum(axis=1, keepdims=True)
        gap = np.abs(leading_mean - means)
        identity = _identity(len(open_arms))
        contrast = leader[:, None] - identity
        gap_covariance = contrast @ covariance
        gap_variance = (gap_covariance * contrast).sum(axis=2)
        doubt = np.sqrt(np.abs(gap_variance)) + TOLERANCE

        # shift[j, z] is how far one more outcome on arm z would move the gap to j. One imagined complier on each arm
        # keeps a treatment from being given up after its first few refusals.
        compliance = (counts + identity) / (arm_sizes + 1.0)
        shift = np.abs(gap_covariance @ compliance.mT)
        routes = _routes(shift, gap, doubt, open_arms)

        expected_shift = (routes * shift).sum(axis=2)
        chance_of_upset = np.exp(log_cdf(-SHARPNESS * gap / doubt))
        weight = np.minimum(EXPLORATION * expected_shift * chance_of_upset, 1.0)
        leads = leader > 0.0
        challenges = open_arms & ~leads
        exploration = ((weight * challenges)[:, None] @ routes)[:, 0]
        return share(np.where(ready, leads + exploration, open_arms))

    def choose(self, belief: Floats, assigned: Ints, t: int, open_arms: Bools) -> Floats:
        return (1 - 1 / t) * belief + share(open_arms) / t


def _routes(shift: Floats, gap: Floats, doubt: Floats, open_arms: Bools) -> Floats:
    """(R, m, m): entry [j, z] is the share of challenger j's weight that goes to arm z.

    Nearly all goes to the arm that teaches most for its cost. A fourth power in place of the maximum leaves no tie for
    rounding error to settle.
    """
    cost = gap[:, None] + doubt[:, :, None] / 2.0
    value = shift * shift / cost
    preference = np.square(np.square(value)) + 1e-200
    return share(preference * open_arms)


def _posterior(evidence: Evidence, arm_sizes: Floats) -> tuple[Floats, Floats]:
    """The (R, m) means and (R, m, m) covariance of the treatment means, at the average time of enrolment.

    Three sources add to the precision matrix and to the score, and the means are precision⁻¹·score.
    """
    counts = evidence.counts
    totals = evidence.totals
    m = counts.shape[1]

    # 1. Between arms: two-stage least squares on the arms' means. This carries all the weight in the end.
    compliance = counts / np.maximum(arm_sizes, 1.0)
    between_precision = compliance.mT @ counts
    between_score = compliance * totals.sum(axis=2, keepdims=True)

    # 2. Within arms. Comparing treatments there is confounded, so each (arm, treatment) cell is given a bias with prior
    # sd 1: however large it grows, it counts for less than one participant. Each arm's own level is taken out.
    padded_counts = counts + 1.0
    cell_weights = counts / padded_counts
    cell_scores = totals / padded_counts
    share_of_arm = cell_weights / np.maximum(cell_weights.sum(axis=2, keepdims=True), 0.5)
    within_precision = cell_weights.sum(axis=1)[:, None]
    lost_to_arm_levels = cell_weights.mT @ share_of_arm
    arm_level_scores = share_of_arm * cell_scores.sum(axis=2, keepdims=True)

    # 3. A linear trend in time is fitted too. `lateness` is how late in the trial each treatment was offered.
    trend = evidence.trend()
    lateness = trend.by_arm[:, None] @ compliance
    per_unit_of_trend = lateness / (trend.count + DRIFT_PRIOR)
    lost_to_trend = lateness.mT * per_unit_of_trend
    trend_score = per_unit_of_trend * trend.total

    # The prior is on differences only, so with no outcomes at all the common level needs a precision of its own.
    no_outcomes = trend.count == 0.0
    diagonal = _identity(m) * (within_precision + no_outcomes + EFFECT_PRIOR)
    precision = between_precision - lost_to_arm_levels - lost_to_trend + diagonal - EFFECT_PRIOR / m
    score = (between_score + cell_scores - arm_level_scores).sum(axis=1, keepdims=True) - trend_score
    covariance = np.linalg.inv(precision)
    return (score @ covariance)[:, 0], covariance


@cache
def _identity(m: int) -> Floats:
    return np.eye(m)
