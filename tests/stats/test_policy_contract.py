"""What every policy must do, on any state that a trial can reach."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from iabtrial.stats.policies import POLICY_NAMES
from tests.stats.states import State, probabilities, rules

# With their default parameters the paper's policies would only explore in trials as small as these.
EAGER = {"2sls-epsilon-decay": ":alpha=1", "2sls-fixed-schedule": ":alpha=3", "2sls-adaptive": ":gamma=2000"}
pytestmark = pytest.mark.parametrize("spec", [name + EAGER.get(name, "") for name in POLICY_NAMES])


@st.composite
def states(draw, m=None, size=None):
    """Small whole-number outcomes and low compliance make ties, empty cells and a singular P̂ common."""
    m = m or draw(st.integers(2, 5))
    size = size or draw(st.sampled_from([0, 1, m, 2 * m, 4 * m, 10 * m]))
    rng = draw(st.randoms(use_true_random=True))
    compliance, levels = draw(st.sampled_from([0.7, 1, 0.3, 0])), draw(st.sampled_from([1000, 2, 5, 1]))
    habits = draw(st.lists(st.integers(0, m), min_size=1, max_size=3))
    arms = [i % m for i in range(size)] if draw(st.booleans()) else rng.choices(range(m), k=size)
    results = [(z, z if rng.random() < compliance else rng.choice(habits), rng.randrange(levels)) for z in arms]
    done = size - draw(st.integers(0, min(size, 3)))
    closed = draw(st.just(frozenset()) | st.frozensets(st.integers(0, m - 1), max_size=m - 1))
    return State(m, tuple(results[:done]), tuple(arms[done:]), closed)


@given(states(), st.floats(0, 1))
def test_probabilities_sum_to_one_respect_the_floor_and_skip_closed_arms(spec, state, fraction):
    floor = fraction / state.m
    chances = probabilities(spec, state, floor=floor)
    assert chances.sum() == pytest.approx(1, abs=1e-12)
    assert (chances[state.open_arms] >= floor).all()
    assert (chances[~state.open_arms] == 0).all()


@given(states(), st.data())
def test_arm_order_changes_nothing(spec, state, data):
    order = data.draw(st.permutations(range(state.m)))
    assert_allclose(probabilities(spec, state.renamed(order))[order], probabilities(spec, state), atol=1e-10)


@given(states(), st.sampled_from([0, -7, 10**9]), st.sampled_from([1, 3, 1e-6, 1e5]))
def test_shifting_or_rescaling_outcomes_changes_nothing(spec, state, shift, scale):
    moved = state.with_outcomes(lambda y: y * scale + shift * max(scale, 1) * (scale >= 1))
    assert_allclose(probabilities(spec, moved), probabilities(spec, state), atol=1e-10)


@given(states())
def test_a_given_sd_is_in_the_outcomes_units(spec, state):
    join = "," if ":" in spec else ":"
    scaled = probabilities(f"{spec}{join}sd=30", state.with_outcomes(lambda y: 10 * y + 4))
    assert_allclose(scaled, probabilities(f"{spec}{join}sd=3", state), atol=1e-10)


@given(states())
def test_lower_is_better_mirrors_higher_is_better(spec, state):
    mirrored = probabilities(spec, state.with_outcomes(lambda y: -y), higher_is_better=False)
    assert_allclose(mirrored, probabilities(spec, state), atol=1e-10)


@given(st.integers(2, 4).flatmap(lambda m: st.lists(states(m, 6 * m), min_size=2, max_size=4)))
def test_a_batch_equals_its_rows_taken_one_by_one(spec, batch):
    first = batch[0]
    chosen = rules(spec, first.m, floor=0.01)
    belief = chosen.fit(np.array([state.sums for state in batch]), first.open_arms)
    assigned = np.array([state.assigned for state in batch])
    together = chosen.policy_target(belief, assigned, 6 * first.m + 1, first.open_arms)
    alone = [probabilities(spec, replace(state, closed=first.closed), floor=0.01) for state in batch]
    assert_allclose(together, alone, atol=1e-10)


@given(states(), st.integers(0, 2**32))
def test_rounding_error_on_another_machine_changes_nothing(spec, state, seed):
    """A replay allows 1e-9, so no tie may be settled by the last bits of a sum."""
    chosen, sums, assigned = rules(spec, state.m), state.sums, state.assigned[None]
    sums[..., 1:] *= 1 + 4e-16 * np.random.default_rng(seed).integers(-1, 2, sums[..., 1:].shape)
    belief = chosen.fit(sums[None], state.open_arms)
    nudged = chosen.policy_target(belief, assigned, int(assigned.sum()) + 1, state.open_arms)[0]
    assert_allclose(nudged, probabilities(spec, state), atol=1e-10)


@pytest.mark.parametrize("m", [2, 3, 20])
def test_arms_with_identical_data_have_equal_probabilities(spec, m):
    # Each arm has the same outcomes at the same mean time, so not even drift tells them apart.
    there_and_back = [*range(m), *reversed(range(m))]
    results = tuple((z, z, y) for y in (0.3, 1.1, -0.4) for z in there_and_back)
    assert_allclose(probabilities(spec, State(m, results)), 1 / m, atol=1e-10)


def test_adapts_says_whether_outcomes_move_the_target(spec):
    def target(better):
        results = tuple((z, z, 5 * (z == better) + y) for y in (0, 1, 2) * 5 for z in (0, 1))
        return probabilities(spec, State(2, results)).tolist()

    policy = rules(spec, 2).policy
    assert (policy.adapts and not policy.follows_looks) == (target(better=0) != target(better=1))
