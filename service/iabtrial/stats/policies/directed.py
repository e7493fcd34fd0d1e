"""`2sls-directed`: find what is in doubt, then assign the arm that resolves the doubt most cheaply."""

from dataclasses import dataclass

import numpy as np

from iabtrial.stats.data import Bools, Floats, Ints
from iabtrial.stats.evidence import TOLERANCE, Evidence
from iabtrial.stats.policies.base import Policy, highest, only_open, share
from iabtrial.stats.policies.normal import log_cdf


@dataclass(frozen=True, kw_only=True)
class Directed(Policy):
    name = "2sls-directed"
    uses_features = True

    def fit(self, evidence: Evidence, open_arms: Bools) -> Floats:
        m = len(open_arms)
        arms = evidence.by_arm(off_protocol=False)
        p = evidence.counts / np.maximum(arms.count, 1)[:, :, None]
        c = np.linalg.inv(p.mT @ evidence.counts + np.eye(m) - (1 - 1e-6) / m)
        a = (c @ p.mT @ arms.total[:, :, None])[:, :, 0]
        sd = self.outcome_sd(evidence.by_treatment(), a)
        ready = only_open(arms.count, open_arms, 1).min(1, keepdims=True) * sd > 0
        a = a / np.where(ready, sd, np.inf)
        leader = highest(a, open_arms, TOLERANCE)
        gap = np.abs((leader * a).sum(1, keepdims=True) - a)
        contrast = leader[:, None, :] - np.eye(m)
        v = contrast @ c
        d = np.sqrt(np.abs((v * contrast).sum(2))) + 1e-9
        w = share(np.exp(log_cdf(-gap / d)) * open_arms)
        gain = (v @ p.mT) ** 2 / (1 + (p @ c * p).sum(2))[:, None] / (gap[:, None] + d[:, :, None])
        routes = np.where(leader[:, :, None] > 0, np.eye(m), highest(gain, open_arms, TOLERANCE))
        return np.where(ready, (w[:, :, None] * routes).sum(1), share(open_arms))

    def choose(self, belief: Floats, assigned: Ints, t: int, open_arms: Bools) -> Floats:
        return (1 - 1 / t) * belief + share(open_arms) / t
