"""Allocation in three steps: the policy gives a target ratio, a balance turns it into odds, and a random draw picks.

Everything here works on R trials that are all at assignment t. The simulator runs many, and the service one. Stored
trials are replayed through `uniforms` and `pick`, so their results must never change.
"""

import hashlib
import hmac
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from iabtrial.stats.balance import Balance, BalanceInput, BlockRecipe, Blocks, BurnInBlocks, Memory, NoBalance
from iabtrial.stats.data import Bools, Floats, Ints, share
from iabtrial.stats.evidence import Evidence
from iabtrial.stats.policies import Policy

_NO_BALANCE = NoBalance()
_MANY_TRIALS = 100

BalanceRow = list[float]
"""What a balance remembers of one group, for each arm. Blocks hold whole numbers."""


@dataclass(frozen=True)
class AllocationRules:
    """Which target and which balance a design has at each assignment."""

    policy: Policy
    burn_in: int
    min_probability: float
    update_every: int
    higher_is_better: bool
    balancing: Balance | None = None
    """The balance of every draw. Without one, the burn-in and `permuted-block` have blocks, and other draws none."""

    def refreshes(self, t: int) -> bool:
        """Whether assignment t takes a new snapshot of the outcome sums. The first one after the burn-in does."""
        return (t - self.burn_in - 1) % self.update_every == 0

    def fit(self, sums: Floats, open_arms: Bools) -> Any:
        """The policy's belief, which holds until the sums are refreshed or an arm closes."""
        return self.policy.fit(Evidence(sums, self.higher_is_better), open_arms)

    def target(self, belief: Callable[[], Any], assigned: Ints, t: int, open_arms: Bools) -> Floats:
        """(R, m) the ratio that assignment t aims at. `belief` gives what `fit` does, and is called only if needed."""
        if self.has_fixed_ratio(t):
            ratio = share(self.block_ratio(open_arms))
            return ratio[None].repeat(len(assigned), axis=0)
        return self.policy_target(belief(), assigned, t, open_arms)

    def policy_target(self, belief: Any, assigned: Ints, t: int, open_arms: Bools) -> Floats:
        """(R, m) the policy's choice, with the floor under every open arm."""
        chosen = self.policy.choose(belief, assigned, t, open_arms)
        if not self.min_probability:
            return chosen
        floor = self.min_probability * open_arms
        above_floor = max(0.0, 1 - floor.sum())
        return above_floor * chosen + floor

    def balance(self, t: int) -> Balance:
        if self.balancing is not None:
            return self.balancing
        return self._blocks if self.uses_blocks(t) else _NO_BALANCE

    def has_fixed_ratio(self, t: int) -> bool:
        return t <= self.burn_in or self.policy.blocks is not None

    def uses_blocks(self, t: int) -> bool:
        return self.balancing is None and self.has_fixed_ratio(t)

    def block_ratio(self, open_arms: Bools) -> Ints:
        """(m,) the places that each round of a block gives to each arm. Stored block keys are made from it."""
        return self._blocks.one_round(open_arms)

    @property
    def block_recipe(self) -> BlockRecipe | None:
        """The ratio and sizes of the blocks, if any, in a form that compares between designs on the same arms."""
        return self._blocks.recipe if self.balancing is None else None

    @cached_property
    def _blocks(self) -> Blocks:
        return self.policy.blocks or BurnInBlocks(burn_in=self.burn_in)


class Allocation(NamedTuple):
    """One assignment in each of R trials."""

    arm: Ints
    """(R,)"""
    drawn: Bools
    """(R, m) true for the arm that was drawn."""
    probabilities: Floats
    """(R, m) what the arm was drawn from."""
    memory: Memory
    """The balance's memory after the draw, for the caller to store."""


def allocate(target: Floats, balance: Balance, memory: Memory, turn: BalanceInput) -> Allocation:
    """Draw one arm in each trial. The (R, m) target may come from anywhere, as long as it was fixed before the draw."""
    odds = balance.odds(target, memory, turn)
    arm = pick(odds.weights, turn.arm_uniform)
    drawn = (arm == _arm_column(target.shape[1])).T
    return Allocation(arm, drawn, odds.probabilities, balance.remember(odds.memory, target, drawn))


@lru_cache
def _arm_column(m: int) -> Ints:
    return np.arange(m)[:, None]


@dataclass(frozen=True)
class Draw:
    """One assignment in one trial."""

    arm: int
    probabilities: list[float]
    """What the arm was drawn from."""
    target: list[float]
    """The ratio aimed at, before any balance. Estimates use this."""
    memory: list[BalanceRow]
    """The balance's row for each of the participant's groups, after the draw."""


def allocate_one(
    rules: AllocationRules,
    *,
    sums: Floats,
    assigned: list[int],
    open_arms: list[bool],
    memory: list[BalanceRow],
    uniforms: tuple[float, float],
    planned_ratio: list[float] | None = None,
) -> Draw:
    """The next assignment of one trial. `memory` has the balance's row for each of the participant's groups.

    `planned_ratio` is the ratio that the latest interim analysis set, if any.
    """
    t = sum(assigned) + 1
    numbers = np.array(uniforms)
    turn = BalanceInput(t, np.array(open_arms), numbers[:1], numbers[1:])

    def belief() -> Any:
        if not rules.policy.follows_looks:
            return _cached_fit(rules, sums.tobytes(), tuple(open_arms))
        if planned_ratio is None:
            return None
        return np.array([planned_ratio])

    target = rules.target(belief, np.array([assigned]), t, turn.open_arms)
    balance = rules.balance(t)
    allocation = allocate(target, balance, np.array([memory]), turn)
    return Draw(
        arm=allocation.arm.item(),
        probabilities=allocation.probabilities[0].tolist(),
        target=target[0].tolist(),
        memory=allocation.memory[0].tolist(),
    )


@lru_cache(maxsize=32)
def _cached_fit(rules: AllocationRules, sums: bytes, open_arms: tuple[bool, ...]) -> Any:
    """Fit the policy, with a cache: outcomes arrive late, so runs of assignments see the same sums."""
    m = len(open_arms)
    return rules.fit(np.frombuffer(sums).reshape(1, m, m + 1, -1, 3), np.array(open_arms))


def pick(weights: Floats | Ints, uniform: Floats) -> Ints:
    """(R,) arms by inverse CDF, from (R, m) weights and uniforms in [0, 1). An arm of weight zero is never picked."""
    cumulative = _running_totals(weights)
    point = uniform[:, None] * cumulative[:, -1:]
    arms_passed: Ints = (cumulative <= point).sum(axis=1)
    return arms_passed


def _running_totals(weights: Floats | Ints) -> Floats | Ints:
    """`cumsum` along the arms. For many trials, the same additions go far faster an arm at a time."""
    if len(weights) < _MANY_TRIALS:
        return weights.cumsum(axis=1)
    totals = weights.copy(order="F")
    for arm in range(1, totals.shape[1]):
        totals[:, arm] += totals[:, arm - 1]
    return totals


def uniforms(secret: bytes, sequence: int) -> tuple[float, float]:
    """Two numbers in [0, 1) for assignment `sequence` (from 1): one picks the arm, one the size of a new block.

    They are the top 53 bits of the first and second eight bytes of HMAC-SHA256(secret, decimal sequence).
    """
    digest = hmac.digest(secret, str(sequence).encode(), "sha256")
    return _fraction(digest[:8]), _fraction(digest[8:16])


def _fraction(eight_bytes: bytes) -> float:
    top_bits = int.from_bytes(eight_bytes) >> 11
    return top_bits / 2**53


def secret_from_seed(seed: int) -> bytes:
    """The secret of a simulated trial that was given a seed."""
    return hashlib.sha256(f"iabtrial seed {seed}".encode()).digest()
