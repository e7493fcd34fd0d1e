"""Stopping rules for a trial without a group-sequential design.

They use confidence sequences, which stay valid however often they are checked.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Literal

import numpy as np

from iabtrial.stats.data import Bools, Floats, Ints
from iabtrial.stats.inference import Contrasts, anytime_quantile, pairs
from iabtrial.stats.safeguards import Basis, backwards
from iabtrial.stats.sensitivity import Claim, claim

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
    """A stopping rule that is met."""

    rule: RuleName
    arm: int | None
    """The superior treatment. The other rules name none."""


def may_look(rule: StoppingRule, fit: Contrasts, assigned: int) -> Bools:
    """(R,) whether the rules apply yet: the burn-in is over, and enough randomised outcomes are in."""
    enough_outcomes: Bools = fit.n >= rule.min_outcomes
    return enough_outcomes & (assigned >= rule.burn_in)


def check_safely(
    rule: StoppingRule, bases: Sequence[Basis], *, assigned: int, open_arms: Sequence[bool] | Bools
) -> tuple[Ints, Ints]:
    """For each of R replicates, the index into RULES of the rule met and the superior arm, each −1 for none.

    A rule must be met in every analysis set of `bases`, with no first stage of wrong sign. The main set comes first.
    """
    holds = may_look(rule, bases[0].fit, assigned)[:, None]
    is_open = np.array(open_arms[1:])
    for fit, counts in bases:
        holds = holds & _verdicts(rule, fit, open_arms)
        if holds.any():
            holds &= ~(backwards(counts) & is_open).any(axis=1, keepdims=True)
    return _first_met(holds)


def _compared(open_arms: Sequence[bool] | Bools) -> list[int]:
    """The arms that the rules compare: the control, and each open treatment."""
    return [arm for arm, is_open in enumerate(open_arms) if arm == 0 or is_open]


def _level(rule: StoppingRule, name: RuleName, open_arms: Sequence[bool] | Bools) -> float:
    """The significance level of each of a rule's confidence sequences.

    Superiority tests m − 1 comparisons, so each has level alpha / (m − 1). Futility and equivalence need all of their
    comparisons to hold, so each has level alpha. An arm may have been closed because of its results, so once one is,
    every rule shares alpha among all the trial's pairs.
    """
    m = len(open_arms)
    if len(_compared(open_arms)) < m:
        return rule.alpha / (m * (m - 1) // 2)
    if name == "superiority":
        return rule.alpha / (m - 1)
    return rule.alpha


def judged_pairs(rule: StoppingRule, open_arms: Sequence[bool]) -> dict[RuleName, tuple[float, list[tuple[int, int]]]]:
    """For each rule in force, the level of its intervals and the pairs of treatments that it compares."""
    every_pair = list(combinations(_compared(open_arms), 2))
    judged: dict[RuleName, list[tuple[int, int]]] = {}
    if rule.superiority:
        judged["superiority"] = every_pair
    if rule.futility_margin is not None:
        judged["futility"] = [pair for pair in every_pair if pair[0] == 0]
    if rule.equivalence_margin is not None:
        judged["equivalence"] = every_pair
    return {name: (_level(rule, name, open_arms), compared) for name, compared in judged.items()}


def _verdicts(rule: StoppingRule, fit: Contrasts, open_arms: Sequence[bool] | Bools) -> Bools:
    """(R, m + 2) whether each treatment is superior, and then futility and equivalence, among the arms compared."""
    m = len(open_arms)
    compared = np.array(_compared(open_arms))
    verdicts = np.zeros((len(fit.n), m + 2), bool)
    if len(compared) < 2:
        return verdicts

    def least_advantage(name: RuleName) -> Floats:
        return _least_advantage(rule, fit, m, _level(rule, name, open_arms))[:, compared[:, None], compared]

    if rule.superiority:
        verdicts[:, compared] = (least_advantage("superiority") > 0).all(axis=2)
    if rule.futility_margin is not None:
        advantage_of_control = least_advantage("futility")[:, 0]
        verdicts[:, m] = (advantage_of_control > -rule.futility_margin).all(axis=1)
    if rule.equivalence_margin is not None:
        verdicts[:, m + 1] = (least_advantage("equivalence") > -rule.equivalence_margin).all(axis=(1, 2))
    return verdicts


def _first_met(verdicts: Bools) -> tuple[Ints, Ints]:
    """(R,) the index into RULES of the first rule that is met, and (R,) the superior arm. Each is −1 for none."""
    m = verdicts.shape[1] - 2
    rule_of_column = np.array([0] * m + [1, 2])
    column = verdicts.argmax(axis=1)
    met = np.where(verdicts.any(axis=1), rule_of_column[column], -1)
    return met, np.where(met == RULES.index("superiority"), column, -1)


def _least_advantage(rule: StoppingRule, fit: Contrasts, m: int, alpha: float) -> Floats:
    """(R, m, m): entry [i, j] is the confidence sequence's lower bound on how much better treatment i is than j.

    The diagonal is infinite, so comparing a treatment with itself never holds a rule back.
    """
    low, high = fit.interval(anytime_quantile(fit.n, rule.planned_size, alpha))
    first, second = pairs(m)
    least_difference = np.full((len(low), m, m), np.inf)
    least_difference[:, second, first] = low
    least_difference[:, first, second] = -high
    if rule.higher_is_better:
        return least_difference
    return least_difference.mT


def crossing_without_safeguards(
    rule: StoppingRule, fit: Contrasts, *, assigned: int, open_arms: Sequence[bool]
) -> Crossing | None:
    """The rule that the first replicate's estimate meets by itself, if any. It is never enough for a stop."""
    holds = may_look(rule, fit, assigned)[:, None] & _verdicts(rule, fit, open_arms)
    return _crossing(*_first_met(holds))


def safe_crossing(
    rule: StoppingRule, bases: Sequence[Basis], *, assigned: int, open_arms: Sequence[bool]
) -> Crossing | None:
    """The rule that the first replicate may stop for, if any."""
    return _crossing(*check_safely(rule, bases, assigned=assigned, open_arms=open_arms))


def _crossing(met: Ints, superior: Ints) -> Crossing | None:
    if met[0] < 0:
        return None
    if superior[0] < 0:
        return Crossing(RULES[met[0]], None)
    return Crossing(RULES[met[0]], int(superior[0]))


def crossing_claims(rule: StoppingRule, crossing: Crossing, basis: Basis, open_arms: Sequence[bool]) -> list[Claim]:
    """The comparisons that the first replicate's crossing needs."""
    compared = _compared(open_arms)
    if crossing.arm is not None:
        leaders, margin = [crossing.arm], None
    elif crossing.rule == "futility":
        leaders, margin = [0], rule.futility_margin
    else:
        leaders, margin = compared, rule.equivalence_margin
    least = _least_advantage(rule, basis.fit, len(open_arms), _level(rule, crossing.rule, open_arms))[0]
    room = least + (margin or 0)
    return [claim(basis.counts[0], i, j, float(room[i, j])) for i in leaders for j in compared if i != j]
