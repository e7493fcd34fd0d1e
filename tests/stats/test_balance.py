"""The contract between target, balance and draw."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from iabtrial.stats.allocation import allocate
from iabtrial.stats.balance import BalanceInput, Blocks, BurnInBlocks, Minimisation, NoBalance, PocockSimon
from iabtrial.stats.data import share
from tests.stats.states import rules


def excess_by_level(balance, replicates=200):
    """The root mean square of assigned less target, over the levels of two factors. The target moves twice."""
    rng, trials = np.random.default_rng(0), np.arange(replicates)[:, None]
    memories, excess = np.zeros((2, replicates, 2 + 3, 3))
    for t, ratio in enumerate(np.repeat([[1, 1, 1], [3, 1, 1], [1, 1, 2]], 100, axis=0), 1):
        target = np.tile(share(ratio), (replicates, 1))
        levels = np.stack([rng.integers(0, 2, replicates), rng.integers(2, 5, replicates)], axis=1)
        turn = BalanceInput(t, np.ones(3, bool), *rng.random((2, replicates)))
        allocation = allocate(target, balance, memories[trials, levels], turn)
        memories[trials, levels] = allocation.memory
        excess[trials, levels] += (np.eye(3)[allocation.arm] - target)[:, None]
    return np.sqrt((excess**2).mean())


def test_minimisation_balances_each_level_under_a_moving_target():
    # Simple draws: a level holds 120 of the 300 on average, and π(1 − π) averages 0.206.
    assert excess_by_level(NoBalance()) == pytest.approx(np.sqrt(120 * 0.206), rel=0.1)
    assert excess_by_level(Minimisation()) < 1.5


@pytest.mark.parametrize(
    "balance",
    [
        NoBalance(),
        Blocks(),
        Blocks((2, 1, 1), (1, 3)),
        BurnInBlocks(burn_in=30),
        Minimisation(),
        PocockSimon((1.0,), 0.8),
    ],
)
def test_a_balance_changes_no_argument_skips_closed_arms_and_treats_each_trial_alone(balance):
    rng, open_arms = np.random.default_rng(1), np.array([True, False, True])
    target, memory = np.tile(share(open_arms), (50, 1)), rng.integers(0, 2, (50, 1, 3))
    uniforms = rng.random((2, 50))
    target.flags.writeable = memory.flags.writeable = False

    together = allocate(target, balance, memory, BalanceInput(5, open_arms, *uniforms))
    assert_allclose(together.probabilities.sum(axis=1), 1)
    assert not together.probabilities[:, 1].any()
    assert_array_equal(together.drawn, np.eye(3)[together.arm])
    for row in range(50):
        alone = allocate(target[[row]], balance, memory[[row]], BalanceInput(5, open_arms, *uniforms[:, [row]]))
        for part, whole in zip(alone, together, strict=True):
            assert_array_equal(part[0], whole[row])


@pytest.mark.parametrize(
    ("first", "second", "alike"),
    [
        ("permuted-block:ratio=2:1", "permuted-block:ratio=4:2,sd=3", True),
        ("permuted-block:block_sizes=4:6", "permuted-block:block_sizes=6:4", True),
        ("permuted-block:block_sizes=4", "permuted-block:block_sizes=4:4", True),
        ("2sls-directed", "ucb-itt", True),
        ("2sls-directed", "permuted-block", True),
        ("2sls-directed", "permuted-block:block_sizes=4", False),
        ("permuted-block:ratio=2:1", "permuted-block:ratio=1:2", False),
        ("permuted-block:block_sizes=40", "permuted-block:block_sizes=4", False),
        ("permuted-block:block_sizes=4:6", "permuted-block:block_sizes=4:4:6", False),
    ],
)
def test_recipes_are_equal_when_blocks_have_the_same_ratio_and_sizes(first, second, alike):
    assert (rules(first, 2, burn_in=20).block_recipe == rules(second, 2, burn_in=20).block_recipe) == alike
