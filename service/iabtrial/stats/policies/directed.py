"""`2sls-directed`: find what is in doubt, then assign the arm that resolves the doubt most cheaply.

The constants were chosen on randomly generated populations. Everything is in units of the outcome's sd.
"""

from dataclasses import dataclass

import numpy as np

from iabtrial.stats.data import Bools, Floats, Ints
from iabtrial.stats.evidence import TOLERANCE, Evidence
from iabtrial.stats.policies.base import Policy, highest, only_open, share
from iabtrial.stats.policies.normal import log_cdf

EFFECT_PRIOR = 2.0
"""The prior precision of each treatment's mean about their average. With it a singular P̂ needs no special case."""
DRIFT_PRIOR = 120.0
"""The prior precision of the trend per sd of time: over the trial so far, a drift of 0.3 is unsurprising."""
SHARPNESS = 2.0
EXPLORATION = 256.0


@dataclass(frozen=True, kw_only=True)
class Directed(Policy):
    """The leading treatment has weight 1. Each challenger has up to 1, which goes to the arms that best test it."""

    name = "2sls-directed"
    uses_time = True

    def fit(self, evidence: Evidence, open_arms: Bools) -> Floats:
        identity = np.eye(len(open_arms))
        counts = evidence.counts
        sizes = counts.sum(2, keepdims=True)
        means, covariance = _posterior(evidence, sizes, identity)
        sd = self.outcome_sd(evidence.by_treatment(), means)
        ready = only_open(sizes[:, :, 0], open_arms, 1).min(1, keepdims=True) * sd > 0
        means = means / np.where(ready, sd, np.inf)

        leader = highest(means, open_arms, TOLERANCE)
        gap = np.abs((leader * means).sum(1, keepdims=True) - means)
        contrast = leader[:, None] - identity
        towards = contrast @ covariance
        doubt = np.sqrt(np.abs((towards * contrast).sum(2))) + TOLERANCE
        # shift[j, z] is how far one more outcome on arm z would move the gap to j. One imagined complier on each arm
        # keeps a treatment from being given up after its first few refusals.
        shift = np.abs(towards @ ((counts + identity) / (sizes + 1)).mT)
        value = shift * shift / (gap[:, None] + doubt[:, :, None] / 2)
        # A power in place of the maximum leaves no tie for rounding error to settle.
        routes = share((np.square(np.square(value)) + 1e-200) * open_arms)
        weight = EXPLORATION * (routes * shift).sum(2) * np.exp(log_cdf(-SHARPNESS * gap / doubt))
        leads = leader > 0
        explored = (np.minimum(weight, 1) * (open_arms & ~leads))[:, None] @ routes
        return share(np.where(ready, leads + explored[:, 0], open_arms))

    def choose(self, belief: Floats, assigned: Ints, t: int, open_arms: Bools) -> Floats:
        return (1 - 1 / t) * belief + share(open_arms) / t


def _posterior(evidence: Evidence, sizes: Floats, identity: Floats) -> tuple[Floats, Floats]:
    """The (R, m) means and (R, m, m) covariance of the treatment means, at the average time of enrolment.

    Two-stage least squares on the arms' means, with a linear trend in time, carries all the weight in the end.
    Comparing treatments within an arm is confounded, so each (arm, treatment) cell is given a bias with prior sd 1:
    however large it grows, it counts for less than one participant.
    """
    counts, totals = evidence.counts, evidence.totals
    compliance = counts / np.maximum(sizes, 1)
    weights = counts / (counts + 1)
    within = weights / np.maximum(weights.sum(2, keepdims=True), 0.5)
    cell_totals = totals / (counts + 1)
    trend = evidence.trend()
    tilt = trend.by_arm[:, None] @ compliance
    eased = tilt / (trend.count + DRIFT_PRIOR)
    precision = (
        compliance.mT @ counts
        - weights.mT @ within
        - tilt.mT * eased
        + identity * (weights.sum(1)[:, None] + (trend.count == 0) + EFFECT_PRIOR)
        - EFFECT_PRIOR / len(identity)
    )
    score = compliance * totals.sum(2, keepdims=True) + cell_totals - within * cell_totals.sum(2, keepdims=True)
    covariance = np.linalg.inv(precision)
    return ((score.sum(1, keepdims=True) - eased * trend.total) @ covariance)[:, 0], covariance
