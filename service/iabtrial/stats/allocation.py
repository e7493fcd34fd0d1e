"""From a policy to an assignment: burn-in, permuted blocks, the floor and the draw.

Everything here works on R replicates that are all at assignment t. The service calls it with R = 1.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from iabtrial.stats.data import Bools, Floats, Ints
from iabtrial.stats.evidence import Evidence
from iabtrial.stats.policies import Policy
from iabtrial.stats.policies.base import share
from iabtrial.stats.policies.comparators import ROUNDS, PermutedBlock


@dataclass(frozen=True)
class Rules:
    policy: Policy
    burn_in: int
    min_probability: float
    update_every: int
    higher_is_better: bool

    def uses_blocks(self, t: int) -> bool:
        return t <= self.burn_in or isinstance(self.policy, PermutedBlock)

    def refreshes(self, t: int) -> bool:
        """Whether assignment t takes a new snapshot of the outcome sums. The first one after the burn-in does."""
        return (t - self.burn_in - 1) % self.update_every == 0

    def fit(self, sums: Floats, open_arms: Bools) -> Any:
        """The policy's belief, which holds until the sums are refreshed or an arm closes."""
        return self.policy.fit(Evidence(sums, self.higher_is_better), open_arms)

    def probabilities(self, belief: Any, assigned: Ints, t: int, open_arms: Bools) -> Floats:
        """(R, m) the policy's probabilities, with the floor under every open arm."""
        chosen = self.policy.choose(belief, assigned, t, open_arms)
        if not self.min_probability:
            return chosen
        floor = self.min_probability * open_arms
        return max(0.0, 1 - floor.sum()) * chosen + floor

    def block_ratio(self, open_arms: Bools) -> Ints:
        """(m,) the places that each round of a block gives to each arm."""
        return open_arms * (self.policy.lowest_ratio if isinstance(self.policy, PermutedBlock) else np.int64(1))

    @property
    def block_recipe(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Equal for two designs exactly when they fill blocks alike: the lowest-terms ratio, and the blocks' rounds."""
        if isinstance(self.policy, PermutedBlock):
            return tuple(self.policy.lowest_ratio.tolist()), tuple(sorted(self._block_rounds(1, 1)))
        return (), ()

    def refill(self, places: Ints, t: int, open_arms: Bools, uniform: Floats) -> Ints:
        """(R, m) the places left on open arms, from a new block in each row that has none."""
        places = places * open_arms
        rounds = np.array(self._block_rounds(t, int(open_arms.sum())))
        opened = rounds[(uniform * len(rounds)).astype(int)] * ~places.any(1)
        places += opened[:, None] * self.block_ratio(open_arms)
        return places

    def _block_rounds(self, t: int, arms: int) -> list[int]:
        if isinstance(self.policy, PermutedBlock):
            unit = int(self.policy.lowest_ratio.sum())
            return [size // unit for size in self.policy.block_sizes]
        # Leave a remainder that further blocks can fill, so that the burn-in ends balanced.
        left = (self.burn_in - t + 1) // arms
        return [rounds for rounds in ROUNDS if left == rounds or left - rounds >= min(ROUNDS)] or [1]


def pick(weights: Floats | Ints, uniform: Floats) -> Ints:
    """(R,) arms by inverse CDF, for uniforms in [0, 1). An arm of weight zero is never picked."""
    cumulative = weights.cumsum(1)
    arms: Ints = (cumulative <= uniform[:, None] * cumulative[:, -1:]).sum(1)
    return arms


@dataclass(frozen=True)
class Draw:
    arm: int
    probabilities: list[float]
    """What the arm was drawn from."""
    target: list[float]
    """The same, except that a block draw has the block's ratio. Estimates use this."""
    block: list[int] | None
    """After a block draw, the places that are left."""


def allocate_one(
    rules: Rules,
    *,
    sums: Floats,
    assigned: list[int],
    open_arms: list[bool],
    block: list[int] | None,
    uniforms: tuple[float, float],
) -> Draw:
    """The next assignment of one trial. `block` holds the places left in the participant's stratum, if any."""
    t = sum(assigned) + 1
    is_open = np.array(open_arms)
    arm_uniform, size_uniform = np.array(uniforms)[:, None]
    if rules.uses_blocks(t):
        places = rules.refill(np.array([block or [0] * len(assigned)]), t, is_open, size_uniform)
        arm = pick(places, arm_uniform).item()
        probabilities = share(places[0]).tolist()
        places[0, arm] -= 1
        return Draw(arm, probabilities, share(rules.block_ratio(is_open)).tolist(), places[0].tolist())
    belief = _remembered_fit(rules, sums.tobytes(), tuple(open_arms))
    chances = rules.probabilities(belief, np.array([assigned]), t, is_open)
    return Draw(pick(chances, arm_uniform).item(), chances[0].tolist(), chances[0].tolist(), None)


@lru_cache(maxsize=32)
def _remembered_fit(rules: Rules, sums: bytes, open_arms: tuple[bool, ...]) -> Any:
    """Outcomes arrive months after assignments, so runs of assignments see the same sums."""
    m = len(open_arms)
    return rules.fit(np.frombuffer(sums).reshape(1, m, m + 1, -1, 3), np.array(open_arms))
