"""Balances: from a target ratio to the probabilities that one participant's arm is drawn from.

A balance leans each draw towards the arms that are behind among people like this participant. What it knows of them is
its memory, of shape (R, G, m): for each of R trials, one row for each of the G groups that the participant belongs to.
The caller stores the rows, which start at zero. Permuted blocks have one group, the participant's stratum.

Minimisation keeps the arms alike on each factor separately, however many combinations of levels there are. Its groups
are the whole trial, which comes first, and then the participant's level of each factor.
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
STRENGTH = 0.1
"""The probability that minimisation takes from an arm for each participant that it is ahead. At 0.25, a 3:1:1 target
is not kept."""
UNTOUCHED = 0.2
"""The share of the target that minimisation never moves, so that no draw is certain."""
TIE = 1e-9
"""Scores this close, as a share of the largest weight, are equal. Weights such as 0.1 do not add exactly."""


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
    """A method of balancing the arms. Its functions never change their arguments, and never see an outcome."""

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
    """Simple randomisation: every arm is drawn straight from the target."""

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


@dataclass(frozen=True)
class Minimisation(Balance):
    """Minimisation that follows any target, even an unequal or a moving one. Its memory must be of floats.

    Each group's row is its excess D = Σ (e_Z − π): those assigned each arm, less those that the targets called for.
    With d the sum of the participant's rows, the draw is from 0.2·π + 0.8·normalise(max(π − 0.1·d, 0)).
    """

    def odds(self, target: Floats, memory: Memory, turn: BalanceInput) -> Odds:
        possible = target > 0
        excess = memory.sum(axis=1, dtype=float)
        if possible.all():
            excess -= excess.sum(axis=1, keepdims=True) / target.shape[1]
        else:
            # Ignore a closed arm's excess, and centre the rest: an excess that all open arms share is no imbalance.
            excess *= possible
            excess -= excess.sum(axis=1, keepdims=True) / possible.sum(axis=1, keepdims=True) * possible
        leaning = share(np.maximum(target - STRENGTH * excess, 0))
        probabilities = UNTOUCHED * target + (1 - UNTOUCHED) * leaning
        return Odds(probabilities, probabilities, memory)

    def remember(self, memory: Memory, target: Floats, drawn: Bools) -> Memory:
        excess: Memory = memory + (drawn - target)[:, None]
        return excess


@dataclass(frozen=True)
class PocockSimon(Balance):
    """Pocock and Simon's (1975) rule with the range, for an equal target. Each group's row counts its assignments.

    The arm that would leave the least imbalance gets `probability`, and the others share the rest equally. Arms that
    tie for the least are ranked at random.
    """

    weights: tuple[float, ...]
    """One for each group."""
    probability: float

    def scores(self, memory: Memory) -> Floats:
        """(R, m) for each arm, the weighted sum over groups of the range of counts, were it to get the participant."""
        m = memory.shape[2]
        counts_after = memory[:, :, None, :] + np.eye(m)
        ranges = counts_after.max(axis=3) - counts_after.min(axis=3)
        scores: Floats = (ranges * np.array(self.weights)[:, None]).sum(axis=1)
        return scores

    def odds(self, target: Floats, memory: Memory, turn: BalanceInput) -> Odds:
        m = int(turn.open_arms.sum())
        if m == 1:
            return Odds(target, target, memory)
        scores = self.scores(memory[:, :, turn.open_arms])
        is_best = scores <= scores.min(axis=1, keepdims=True) + TIE * max(self.weights)
        # Once arms have closed, the design's probability can be less than an equal share.
        favoured = max(self.probability, 1 / m)
        other = (1 - favoured) / (m - 1)
        probabilities = np.zeros(target.shape)
        probabilities[:, turn.open_arms] = other + (favoured - other) * share(is_best)
        return Odds(probabilities, probabilities, memory)

    def remember(self, memory: Memory, target: Floats, drawn: Bools) -> Memory:
        counts: Memory = memory + drawn[:, None]
        return counts
