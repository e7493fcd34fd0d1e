"""Stopping rules, from anytime intervals. They may be checked at any number of looks."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from iabtrial.stats.data import Bools, Floats, Ints
from iabtrial.stats.inference import Contrasts, anytime_quantile, contrasts, pairs

RuleName = Literal["superiority", "futility", "equivalence"]
RULES: tuple[RuleName, ...] = ("superiority", "futility", "equivalence")
"""In order of precedence, when several are met at once."""


@dataclass(frozen=True, kw_only=True)
class StoppingRule:
    superiority: bool = True
    futility_margin: float | None = None
    equivalence_margin: float | None = None
    alpha: float = 0.05
    min_outcomes: int = 100
    look_every: int = 1
    planned_size: int
    burn_in: int = 0
    higher_is_better: bool = True


@dataclass(frozen=True)
class Crossing:
    rule: RuleName
    arm: int | None
    """The superior treatment. The other rules name none."""


def _least_advantage(rule: StoppingRule, fit: Contrasts, m: int, alpha: float) -> Floats:
    """(R, m, m): entry [i, j] is the lower anytime bound on how much better treatment i is than j."""
    low, high = fit.interval(anytime_quantile(fit.n, rule.planned_size, alpha))
    first, second = pairs(m)
    bounds = np.full((len(low), m, m), np.inf)
    bounds[:, second, first], bounds[:, first, second] = low, -high
    return bounds if rule.higher_is_better else bounds.mT


def check(rule: StoppingRule, fit: Contrasts, *, assigned: int, open_arms: Sequence[bool] | Bools) -> tuple[Ints, Ints]:
    """For each of R replicates, the index into RULES of the rule met and the superior arm, each −1 for none.

    The rules compare the open arms and the control. Superiority tests m − 1 comparisons, so each has level
    alpha / (m − 1). Futility and equivalence need all of their comparisons to hold, so each has level alpha. An arm may
    have been closed because of its results, so once one is, every rule shares alpha among all the trial's pairs.
    """
    is_open = np.asarray(open_arms)
    m = len(is_open)
    compared = np.flatnonzero(is_open | (np.arange(m) == 0))
    met, winner = np.full((2, len(fit.n)), -1)
    if assigned < rule.burn_in or len(compared) < 2:
        return met, winner

    def bounds(tests: int) -> Floats:
        alpha = rule.alpha / (tests if len(compared) == m else m * (m - 1) // 2)
        return _least_advantage(rule, fit, m, alpha)[:, compared[:, None], compared]

    ready = fit.n >= rule.min_outcomes
    if rule.equivalence_margin is not None:
        met[ready & (bounds(1) > -rule.equivalence_margin).all(axis=(1, 2))] = RULES.index("equivalence")
    if rule.futility_margin is not None:
        met[ready & (bounds(1)[:, 0] > -rule.futility_margin).all(axis=1)] = RULES.index("futility")
    if rule.superiority:
        replicate, best = np.nonzero(ready[:, None] & (bounds(m - 1) > 0).all(axis=2))
        met[replicate], winner[replicate] = RULES.index("superiority"), compared[best]
    return met, winner


def first_crossing(rule: StoppingRule, fit: Contrasts, *, assigned: int, open_arms: Sequence[bool]) -> Crossing | None:
    """The rule that the first replicate meets, if any."""
    met, winner = (int(values[0]) for values in check(rule, fit, assigned=assigned, open_arms=open_arms))
    return None if met < 0 else Crossing(RULES[met], None if winner < 0 else winner)


def check_one(rule: StoppingRule, sums: Floats, *, assigned: int, open_arms: Sequence[bool]) -> Crossing | None:
    """The rule that one trial's (m, G, 3) moment sums meet, if any."""
    return first_crossing(rule, contrasts(sums[None]), assigned=assigned, open_arms=open_arms)
