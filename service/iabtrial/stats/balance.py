"""Balances: from a target ratio to the probabilities that one participant's arm is drawn from.

A balance leans each draw towards the arms that are behind among people like this participant. What it knows of them is
its memory, of shape (R, G, m): for each of R trials, one row for each of the G groups that the participant belongs to.
The caller stores the rows, which start at zero. Blocks have one group, the participant's stratum. The balances
in `minimisation.py` have several.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from iabtrial.stats.data import Bools, Floats, Ints, share

Memory = NDArray[Any]

ROUNDS = (2, 3, 4)
"""By default a block holds the allocation ratio this many times."""


class BalanceInput(NamedTuple):
    """One assignment, in each of R trials."""

    t: int
    """Its number, from 1."""
    open_arms: Bools
    """(m,)"""
    arm_uniform: Floats
    """(R,) the random number that picks the arm. Only the draw reads it."""
    balance_uniform: Floats
    """(R,) a second one, for the balance. Blocks take their size from it."""


class Odds(NamedTuple):
    probabilities: Floats
    """(R, m)"""
    weights: Floats | Ints
    """(R, m) the same up to a factor. The draw uses these, so whole numbers are drawn from without rounding."""
    memory: Memory
    """The memory just before the draw."""


class Balance(ABC):
    """Two pure functions. Neither changes its arguments, and neither sees an outcome."""

    remembers: ClassVar[bool] = True
    """Whether the caller has to store its memory."""

    @abstractmethod
    def odds(self, target: Floats, memory: Memory, turn: BalanceInput) -> Odds:
        """What to draw from, given the (R, m) target. A closed arm must get no chance."""

    @abstractmethod
    def remember(self, memory: Memory, target: Floats, drawn: Bools) -> Memory:
        """The memory after the draw. `drawn` is (R, m), and marks the arm drawn in each trial."""


@dataclass(frozen=True)
class NoBalance(Balance):
    """Every arm is drawn straight from the target."""

    remembers = False

    def odds(self, target: Floats, memory: Memory, turn: BalanceInput) -> Odds:
        return Odds(target, target, memory)

    def remember(self, memory: Memory, target: Floats, drawn: Bools) -> Memory:
        return memory


class BlockRecipe(NamedTuple):
    """How blocks are filled, in a form that does not depend on how the design wrote it."""

    ratio: tuple[int, ...]
    """In lowest terms. Empty for equal shares."""
    rounds: frozenset[tuple[int, Fraction]]
    """Each number of times that a block may hold the ratio, with its chance."""


@dataclass(frozen=True)
class Blocks(Balance):
    """Permuted blocks of random size. The memory is the places that each arm has left in the stratum's block.

    A block holds whole people, so it is filled from a ratio of whole numbers, and the target must be that ratio.
    """

    ratio: tuple[int, ...] = ()
    """In lowest terms. Empty for equal shares."""
    rounds: tuple[int, ...] = ROUNDS
    """A new block holds the ratio one of these numbers of times."""

    @property
    def recipe(self) -> BlockRecipe:
        unequal = len(set(self.ratio)) > 1
        chances = {rounds: Fraction(self.rounds.count(rounds), len(self.rounds)) for rounds in self.rounds}
        return BlockRecipe(self.ratio if unequal else (), frozenset(chances.items()))

    def one_round(self, open_arms: Bools) -> Ints:
        """(m,) the places that each round of a block gives to each arm."""
        ratio = np.array(self.ratio or 1, np.int64)
        return ratio * open_arms

    def possible_rounds(self, turn: BalanceInput) -> tuple[int, ...]:
        return self.rounds

    def odds(self, target: Floats, memory: Memory, turn: BalanceInput) -> Odds:
        places = memory[:, 0] * turn.open_arms
        used_up = ~places.any(axis=1)
        if used_up.any():
            possible = np.array(self.possible_rounds(turn))
            rounds = possible[(turn.balance_uniform * len(possible)).astype(int)]
            places += np.where(used_up, rounds, 0)[:, None] * self.one_round(turn.open_arms)
        return Odds(share(places), places, places[:, None])

    def remember(self, memory: Memory, target: Floats, drawn: Bools) -> Memory:
        places_left: Memory = memory - drawn[:, None]
        return places_left


@dataclass(frozen=True, kw_only=True)
class BurnInBlocks(Blocks):
    """Equal blocks, sized so that the burn-in ends at the end of one."""

    burn_in: int

    def possible_rounds(self, turn: BalanceInput) -> tuple[int, ...]:
        assignments_left = self.burn_in - turn.t + 1
        rounds_left = assignments_left // int(turn.open_arms.sum())
        fitting = []
        for rounds in self.rounds:
            remainder = rounds_left - rounds
            if remainder == 0 or remainder >= min(self.rounds):
                fitting.append(rounds)
        return tuple(fitting) or (1,)
