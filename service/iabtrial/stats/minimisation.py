"""Balances that keep the arms alike on each factor separately, however many combinations of levels there are.

A participant's groups are the whole trial, which comes first, and then their level of each factor.
"""

from dataclasses import dataclass

import numpy as np

from iabtrial.stats.balance import Balance, BalanceInput, Memory, Odds
from iabtrial.stats.data import Bools, Floats, share

STRENGTH = 0.1
"""The probability that an arm loses for each participant that it is ahead. At 0.25, a 3:1:1 target is not kept."""
UNTOUCHED = 0.2
"""The share of the target that is never moved, so that no draw is certain."""
TIE = 1e-9
"""Scores this close, as a share of the largest weight, are equal. Weights such as 0.1 do not add exactly."""


@dataclass(frozen=True)
class Minimisation(Balance):
    """Follows any target, even an unequal or a moving one. Its memory must be of floats.

    Each group's row is its excess D = Σ (e_Z − π): those assigned each arm, less those that the targets called for.
    With d the sum of the participant's rows, the draw is from 0.2·π + 0.8·normalise(max(π − 0.1·d, 0)).
    """

    def odds(self, target: Floats, memory: Memory, turn: BalanceInput) -> Odds:
        possible = target > 0
        excess = memory.sum(axis=1, dtype=float)
        if possible.all():
            excess -= excess.sum(axis=1, keepdims=True) / target.shape[1]
        else:
            # A closed arm takes its excess with it. What the others share is no imbalance between them.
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
