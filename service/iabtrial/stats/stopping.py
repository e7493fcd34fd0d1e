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


def may_look(rule: StoppingRule, fit: Contrasts, assigned: int) -> Bools:
    """(R,) whether the burn-in is over, and enough randomised outcomes are in."""
    enough_outcomes: Bools = fit.n >= rule.min_outcomes
    return enough_outcomes & (assigned >= rule.burn_in)


def check(rule: StoppingRule, fit: Contrasts, *, assigned: int, open_arms: Sequence[bool] | Bools) -> tuple[Ints, Ints]:
    """For each of R replicates, the index into RULES of the rule met and the superior arm, each −1 for none.

    The rules compare the open arms and the control. Superiority tests m − 1 comparisons, so each has level
    alpha / (m − 1). Futility and equivalence need all of their comparisons to hold, so each has level alpha. An arm may
    have been closed because of its results, so once one is, every rule shares alpha among all the trial's pairs.
    """
    m = len(open_arms)
    compared = np.array([arm for arm in range(m) if arm == 0 or open_arms[arm]])
    met = np.full(len(fit.n), -1)
    winner = np.full(len(fit.n), -1)
    looking = may_look(rule, fit, assigned)
    if len(compared) < 2 or not looking.any():
        return met, winner

    def least_advantage(tests: int) -> Floats:
        if len(compared) < m:
            tests = m * (m - 1) // 2
        return _least_advantage(rule, fit, m, rule.alpha / tests)[:, compared[:, None], compared]

    # In reverse order of precedence, so that a later rule overwrites an earlier one.
    if rule.equivalence_margin is not None:
        all_close = (least_advantage(tests=1) > -rule.equivalence_margin).all(axis=(1, 2))
        met[looking & all_close] = RULES.index("equivalence")
    if rule.futility_margin is not None:
        advantage_of_control = least_advantage(tests=1)[:, 0]
        none_worthwhile = (advantage_of_control > -rule.futility_margin).all(axis=1)
        met[looking & none_worthwhile] = RULES.index("futility")
    if rule.superiority:
        beats_all = (least_advantage(tests=m - 1) > 0).all(axis=2)
        replicate, best = np.nonzero(looking[:, None] & beats_all)
        met[replicate] = RULES.index("superiority")
        winner[replicate] = compared[best]
    return met, winner


def _least_advantage(rule: StoppingRule, fit: Contrasts, m: int, alpha: float) -> Floats:
    """(R, m, m): entry [i, j] is the lower anytime bound on how much better treatment i is than j.

    The diagonal is infinite, so comparing a treatment with itself never holds a rule back.
    """
    low, high = fit.interval(anytime_quantile(fit.n, rule.planned_size, alpha))
    first, second = pairs(m)
    least_difference = np.full((len(low), m, m), np.inf)
    least_difference[:, second, first] = low
    least_difference[:, first, second] = -high
    return least_difference if rule.higher_is_better else least_difference.mT


def first_crossing(rule: StoppingRule, fit: Contrasts, *, assigned: int, open_arms: Sequence[bool]) -> Crossing | None:
    """The rule that the first replicate meets, if any."""
    met, winner = check(rule, fit, assigned=assigned, open_arms=open_arms)
    if met[0] < 0:
        return None
    arm = int(winner[0]) if winner[0] >= 0 else None
    return Crossing(RULES[met[0]], arm)


def check_one(rule: StoppingRule, sums: Floats, *, assigned: int, open_arms: Sequence[bool]) -> Crossing | None:
    """The rule that one trial's (m, G, 3) moment sums meet, if any."""
    return first_crossing(rule, contrasts(sums[None]), assigned=assigned, open_arms=open_arms)
