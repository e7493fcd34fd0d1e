"""`2sls-optimal`: the ratio that the latest interim analysis set. stats/plan/target.py works that ratio out."""

from dataclasses import dataclass

import numpy as np

from iabtrial.stats.data import Bools, Floats, Ints, share
from iabtrial.stats.evidence import Evidence
from iabtrial.stats.policies.base import Policy


@dataclass(frozen=True, kw_only=True)
class Optimal(Policy):
    """Its belief is the (R, m) ratio from the latest analysis, or None before the first, when allocation is equal."""

    name = "2sls-optimal"
    label = "Adaptive, for the fewest participants"
    follows_looks = True

    def fit(self, evidence: Evidence, open_arms: Bools) -> None:
        """Outcomes reach this policy only through interim analyses."""

    def choose(self, belief: Floats | None, assigned: Ints, t: int, open_arms: Bools) -> Floats:
        equal = share(open_arms)
        if belief is None:
            return np.broadcast_to(equal, assigned.shape)
        # An arm that was closed at the analysis, and has opened since, has an equal share until the next.
        return share(np.where(belief > 0, belief, equal) * open_arms)
