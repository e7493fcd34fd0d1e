"""Minimisation against its stated figures, and Pocock and Simon's rule against published examples."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from iabtrial.stats.allocation import allocate
from iabtrial.stats.balance import BalanceInput, Minimisation, PocockSimon
from iabtrial.stats.data import share
from tests.shared import SHARED, needs_shared


def probabilities(balance, target, rows):
    target = np.array([target])
    turn = BalanceInput(1, target[0] > 0, np.zeros(1), np.zeros(1))
    return balance.odds(target, np.array([rows]), turn).probabilities[0]


@needs_shared
@pytest.mark.parametrize("name", ["pocock_simon_1975", "two_arm_range"])
def test_the_published_examples(name):
    example = json.loads((SHARED / "references/minimisation.json").read_text())[name]
    levels, m = example["new_participant"], len(example["arms"])
    rows = [example["counts"][factor][level] for factor, level in levels.items()]
    weights = tuple(example.get("weights", {}).get(factor, 1) for factor in levels)
    rule = PocockSimon(weights, example.get("p_best", 0.8))
    assert rule.scores(np.array([rows]))[0].tolist() == example["scores"]
    assert_allclose(probabilities(rule, [1 / m] * m, rows), example.get("probabilities", [0.8, 0.2]))


def test_tied_arms_share_the_first_place():
    rule = PocockSimon((1.0,), 0.8)
    assert_allclose(probabilities(rule, [1 / 3] * 3, [[1, 0, 0]]), [0.1, 0.45, 0.45])
    assert_allclose(probabilities(rule, [1 / 3] * 3, [[2, 2, 2]]), [1 / 3] * 3)
    assert_allclose(probabilities(rule, [0.5, 0, 0.5], [[5, 0, 4]]), [0.2, 0, 0.8])


def test_minimisation_by_its_formula():
    # d = (1.5, −1.5), so the leaning is (0.35, 0.65).
    assert_allclose(probabilities(Minimisation(), [0.5, 0.5], [[1, -1], [0.5, -0.5]]), [0.38, 0.62])


def test_no_imbalance_makes_a_draw_certain():
    assert_allclose(probabilities(Minimisation(), [0.5, 0.5], [[900, -900]]), [0.1, 0.9])


def test_a_closed_arms_deficit_does_not_move_the_others():
    assert_allclose(probabilities(Minimisation(), [0.75, 0, 0.25], [[20, -40, 20]]), [0.75, 0, 0.25])


@pytest.mark.parametrize("ratio", [[1, 1], [1, 1, 1], [3, 1, 1]])
def test_minimisation_balances_four_factors_keeps_the_ratio_and_is_hard_to_guess(ratio):
    replicates, sizes, m = 2000, np.array([1, 2, 3, 4, 10]), len(ratio)
    rng, trials = np.random.default_rng(0), np.arange(replicates)[:, None]
    target = np.tile(share(np.array(ratio)), (replicates, 1))
    excess, guessed = np.zeros((replicates, sizes.sum(), m)), []
    for t in range(1, 301):
        groups = sizes.cumsum() - sizes + rng.integers(0, sizes, (replicates, len(sizes)))
        turn = BalanceInput(t, np.ones(m, bool), *rng.random((2, replicates)))
        allocation = allocate(target, Minimisation(), excess[trials, groups], turn)
        excess[trials, groups] = allocation.memory
        assert_allclose(allocation.probabilities.mean(axis=0), target[0], atol=0.02)
        guessed.append(allocation.probabilities.max(axis=1).mean())
    assert np.sqrt((excess**2).mean()) <= 1.3
    assert m > 2 or np.mean(guessed) <= 0.7
