"""Fixed allocation: a target that outcomes never move."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated

import numpy as np

from iabtrial.errors import InvalidInput
from iabtrial.stats.balance import ROUNDS, Blocks
from iabtrial.stats.data import Bools, Floats, Ints, share
from iabtrial.stats.evidence import Evidence
from iabtrial.stats.policies.base import Policy
from iabtrial.stats.policies.parameters import WholeNumbers

_RATIO = WholeNumbers("Allocation ratio", "One whole number for each arm, such as 2:1. Equal by default.")
_BLOCK_SIZES = WholeNumbers("Block sizes", "Multiples of the ratio's sum. Until they are set, they follow the ratio.")


@dataclass(frozen=True, kw_only=True)
class Uniform(Policy):
    """Simple randomisation with equal probabilities."""

    name = "uniform"
    label = "Fixed: equal chances"
    adapts = False

    def fit(self, evidence: Evidence, open_arms: Bools) -> None:
        return None

    def choose(self, belief: None, assigned: Ints, t: int, open_arms: Bools) -> Floats:
        return np.broadcast_to(share(open_arms), assigned.shape)


@dataclass(frozen=True, kw_only=True)
class PermutedBlock(Uniform):
    """A fixed ratio, with permuted blocks of varying size as its balance."""

    name = "permuted-block"
    label = "Fixed ratio"
    ratio: Annotated[tuple[int, ...], _RATIO] = ()
    block_sizes: Annotated[tuple[int, ...], _BLOCK_SIZES] = ()

    def choose(self, belief: None, assigned: Ints, t: int, open_arms: Bools) -> Floats:
        return np.broadcast_to(share(self.blocks.one_round(open_arms)), assigned.shape)

    @cached_property
    def blocks(self) -> Blocks:
        ratio = _lowest_terms(self.ratio)
        return Blocks(ratio, rounds=tuple(size // sum(ratio) for size in self.block_sizes))

    def for_arms(self, m: int) -> "PermutedBlock":
        ratio = self.ratio or (1,) * m
        if len(ratio) != m:
            raise InvalidInput(f"ratio needs one number for each of the {m} arms, not {len(ratio)}.")
        unit = sum(_lowest_terms(ratio))
        block_sizes = self.block_sizes or tuple(unit * rounds for rounds in ROUNDS)
        for size in block_sizes:
            if size % unit:
                raise InvalidInput(f"A block of {size} cannot hold the ratio. Block sizes must be multiples of {unit}.")
        return replace(self, ratio=ratio, block_sizes=block_sizes)


def _lowest_terms(ratio: tuple[int, ...]) -> tuple[int, ...]:
    divisor = math.gcd(*ratio)
    return tuple(part // divisor for part in ratio)
