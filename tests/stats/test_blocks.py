"""Permuted blocks, the burn-in and the draw."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from iabtrial.stats.allocation import allocate_one, pick, secret_from_seed, uniforms
from tests.stats.states import State, rules


def draws(chosen, m, n, seed=0, closed_from=None):
    """n draws with no outcomes. The last arm closes at assignment `closed_from`."""
    assigned, block, sums = [0] * m, None, State(m).sums
    for t in range(1, n + 1):
        open_arms = [True] * (m - 1) + [closed_from is None or t < closed_from]
        numbers = uniforms(secret_from_seed(seed), t)
        draw = allocate_one(
            chosen,
            sums=sums,
            assigned=assigned,
            open_arms=open_arms,
            memory=[block or [0] * len(assigned)],
            uniforms=numbers,
        )
        assigned[draw.arm] += 1
        block = draw.memory[0]
        yield draw


@pytest.mark.parametrize(
    ("ratio", "shares", "sizes"), [("3:1:1", [0.6, 0.2, 0.2], {10, 15, 20}), ("2:2", [0.5, 0.5], {4, 6, 8})]
)
def test_every_block_holds_the_ratio_and_sizes_vary(ratio, shares, sizes):
    m, block, seen = len(shares), [], set()
    for draw in draws(rules(f"permuted-block:ratio={ratio}", m, floor=0.3), m, 400):
        assert_allclose(draw.target, shares)
        block.append(draw.arm)
        if not any(draw.memory[0]):
            assert_allclose(np.bincount(block) / len(block), shares)
            seen.add(len(block))
            block = []
    assert seen == sizes


def test_every_order_of_a_block_is_equally_likely():
    arms = [draw.arm for draw in draws(rules("permuted-block:block_sizes=4", 2), 2, 2400)]
    _, counts = np.unique(np.reshape(arms, (-1, 4)), axis=0, return_counts=True)
    assert len(counts) == 6
    assert ((counts - 100) ** 2 / 100).sum() < 20.5  # The 99.9% point of χ² on 5 degrees of freedom.


@pytest.mark.parametrize("rounds", [1, 2, 3, 5, 10])
def test_the_burn_in_ends_balanced_and_then_the_policy_takes_over(rounds):
    for seed in range(8):
        *burn_in, after = draws(rules("ucb-itt", 3, burn_in=3 * rounds), 3, 3 * rounds + 1, seed)
        assert np.bincount([draw.arm for draw in burn_in]).tolist() == [rounds] * 3
        assert after.probabilities == after.target


def test_an_arm_that_closes_in_mid_block_is_not_drawn_again():
    for draw in list(draws(rules("permuted-block", 3), 3, 40, closed_from=3))[2:]:
        assert draw.arm != 2
        assert draw.target == [0.5, 0.5, 0]


def test_inverse_cdf_never_picks_an_arm_of_probability_zero():
    numbers = np.array([0, 0.299, 0.301, 1 - 2.0**-53])
    assert pick(np.tile([0, 0.3, 0, 0.7, 0], (4, 1)), numbers).tolist() == [1, 1, 3, 3]


def test_the_draw_is_hmac_sha256_of_the_sequence_number():
    # printf 17 | openssl dgst -sha256 -hmac secret
    digest = "d6c8defb767c0cb9ad328a8574f1981f"
    assert uniforms(b"secret", 17) == tuple((int(part, 16) >> 11) / 2**53 for part in (digest[:16], digest[16:]))
