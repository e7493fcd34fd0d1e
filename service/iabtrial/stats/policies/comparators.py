"""The designs that a proposal is compared with: fixed allocation, and bandits that do not model non-compliance."""

import math
from dataclasses import dataclass, replace

import numpy as np

from iabtrial.errors import InvalidInput
from iabtrial.stats.data import Bools, Floats, Ints
from iabtrial.stats.evidence import TOLERANCE, Evidence, Groups
from iabtrial.stats.policies.base import Policy, highest, only_open, share
from iabtrial.stats.policies.normal import chance_of_best

ROUNDS = (2, 3, 4)
"""By default a block holds the allocation ratio this many times."""


@dataclass(frozen=True, kw_only=True)
class Uniform(Policy):
    """Simple randomisation with equal probabilities."""

    name = "uniform"
    adapts = False

    def fit(self, evidence: Evidence, open_arms: Bools) -> None:
        return None

    def choose(self, belief: None, assigned: Ints, t: int, open_arms: Bools) -> Floats:
        return np.broadcast_to(share(open_arms), assigned.shape)


@dataclass(frozen=True, kw_only=True)
class PermutedBlock(Uniform):
    """Permuted blocks of varying size. `choose` gives the target ratio; stats.allocation draws from the blocks."""

    name = "permuted-block"
    ratio: tuple[int, ...] = ()
    block_sizes: tuple[int, ...] = ()

    @property
    def lowest_ratio(self) -> Ints:
        divisor = math.gcd(*self.ratio)
        return np.array([part // divisor for part in self.ratio])

    def for_arms(self, m: int) -> "PermutedBlock":
        policy = replace(self, ratio=self.ratio or (1,) * m)
        if len(policy.ratio) != m:
            raise InvalidInput(f"ratio needs one number for each of the {m} arms, not {len(policy.ratio)}.")
        unit = int(policy.lowest_ratio.sum())
        for size in self.block_sizes:
            if size % unit:
                raise InvalidInput(f"A block of {size} cannot hold the ratio. Block sizes must be multiples of {unit}.")
        return replace(policy, block_sizes=self.block_sizes or tuple(unit * rounds for rounds in ROUNDS))

    def choose(self, belief: None, assigned: Ints, t: int, open_arms: Bools) -> Floats:
        return np.broadcast_to(share(self.lowest_ratio * open_arms), assigned.shape)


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

    def _groups(self, evidence: Evidence) -> tuple[Groups, Floats | float]:
        return evidence.by_arm(off_protocol=True), 0.0

    def fit(self, evidence: Evidence, open_arms: Bools) -> GroupMeans:
        groups, shortfall = self._groups(evidence)
        means = groups.means
        sd = self.outcome_sd(groups, means)
        ready = only_open(groups.count, open_arms, 1).min(1, keepdims=True) * sd > 0
        return GroupMeans(ready, means, sd, TOLERANCE * groups.scale, shortfall)

    def choose(self, belief: GroupMeans, assigned: Ints, t: int, open_arms: Bools) -> Floats:
        n = assigned + belief.shortfall
        bounds = belief.means + belief.sd * np.sqrt(2 * math.log(t) / np.maximum(n, 1))
        return highest(np.where(belief.ready, bounds, -n), open_arms, belief.ready * belief.tolerance)


@dataclass(frozen=True, kw_only=True)
class UcbAsTreated(UcbItt):
    """The same bound by treatment taken."""

    name = "ucb-at"

    def _groups(self, evidence: Evidence) -> tuple[Groups, Floats]:
        groups = evidence.by_treatment()
        return groups, groups.count - evidence.by_arm(off_protocol=True).count


@dataclass(frozen=True, kw_only=True)
class ThompsonItt(Policy):
    """Each arm's chance of having the highest mean outcome, under independent N(ȳ_z, sd²/n_z) posteriors."""

    name = "thompson-itt"

    def fit(self, evidence: Evidence, open_arms: Bools) -> Floats:
        groups = evidence.by_arm(off_protocol=True)
        means, count = groups.means, groups.count[:, open_arms]
        sd = self.outcome_sd(groups, means)
        ready = count.min(1, keepdims=True) * sd > 0
        chances = np.zeros_like(means)
        chances[:, open_arms] = chance_of_best(
            means[:, open_arms] / np.where(ready, sd, np.inf), np.where(ready, count, 1) ** -0.5
        )
        return chances

    def choose(self, belief: Floats, assigned: Ints, t: int, open_arms: Bools) -> Floats:
        return belief
