"""The bandits that a proposal is compared with. They do not model non-compliance."""

import math
from dataclasses import dataclass

import numpy as np

from iabtrial.stats.data import Bools, Floats, Ints
from iabtrial.stats.evidence import TOLERANCE, Evidence, Groups
from iabtrial.stats.policies.base import Policy, can_compare, highest
from iabtrial.stats.policies.normal import chance_of_best


@dataclass(frozen=True)
class GroupMeans:
    ready: Bools
    """(R, 1) whether every open arm has a mean, and sd is known."""
    means: Floats
    sd: Floats
    tolerance: Floats
    shortfall: Floats | float
    """What to add to the assignment counts to get each group's size, with pending participants as assigned."""


@dataclass(frozen=True, kw_only=True)
class UcbItt(Policy):
    """argmax of mean + sd·√(2 log t / n) by assigned arm. n counts pending participants, which spreads them out."""

    name = "ucb-itt"
    label = "Highest upper limit by arm assigned"

    def _groups(self, evidence: Evidence) -> tuple[Groups, Floats | float]:
        """The groups compared, and their shortfall."""
        return evidence.by_arm(off_protocol=True), 0.0

    def fit(self, evidence: Evidence, open_arms: Bools) -> GroupMeans:
        groups, shortfall = self._groups(evidence)
        means = groups.means
        sd = self.outcome_sd(groups, means)
        ready = can_compare(groups.count, sd, open_arms)
        return GroupMeans(ready, means, sd, TOLERANCE * groups.scale, shortfall)

    def choose(self, belief: GroupMeans, assigned: Ints, t: int, open_arms: Bools) -> Floats:
        n = assigned + belief.shortfall
        bonus = belief.sd * np.sqrt(2 * math.log(t) / np.maximum(n, 1))
        # Until the means can be compared, the smallest group comes first.
        scores = np.where(belief.ready, belief.means + bonus, -n)
        return highest(scores, open_arms, belief.ready * belief.tolerance)


@dataclass(frozen=True, kw_only=True)
class UcbAsTreated(UcbItt):
    """The same bound by treatment taken."""

    name = "ucb-at"
    label = "Highest upper limit by treatment taken"

    def _groups(self, evidence: Evidence) -> tuple[Groups, Floats]:
        by_treatment = evidence.by_treatment()
        by_arm = evidence.by_arm(off_protocol=True)
        return by_treatment, by_treatment.count - by_arm.count


@dataclass(frozen=True, kw_only=True)
class ThompsonItt(Policy):
    """Each arm's chance of having the highest mean outcome, under independent N(ȳ_z, sd²/n_z) posteriors."""

    name = "thompson-itt"
    label = "Response-adaptive by arm assigned"

    def fit(self, evidence: Evidence, open_arms: Bools) -> Floats:
        groups = evidence.by_arm(off_protocol=True)
        means = groups.means
        sd = self.outcome_sd(groups, means)
        ready = can_compare(groups.count, sd, open_arms)

        # In units of sd. Until the means can be compared, every arm has the same posterior, N(0, 1).
        centres = means[:, open_arms] / np.where(ready, sd, np.inf)
        spreads = np.where(ready, groups.count[:, open_arms], 1) ** -0.5
        chances = np.zeros_like(means)
        chances[:, open_arms] = chance_of_best(centres, spreads)
        return chances

    def choose(self, belief: Floats, assigned: Ints, t: int, open_arms: Bools) -> Floats:
        return belief
