"""Small cases worked by hand from each policy's rule."""

import math
from dataclasses import replace
from statistics import NormalDist

import numpy as np
import pytest
from numpy.testing import assert_allclose

from iabtrial.errors import InvalidInput
from iabtrial.stats.evidence import running_estimates
from iabtrial.stats.policies import format_spec, make_policy, parse_spec
from iabtrial.stats.policies.normal import chance_of_best, log_cdf
from tests.stats.states import State, probabilities

# P̂ has rows (1, 0, 0), (0, 1, 0) and (3/4, 0, 1/4), and ȳ = (0, 2, 1). So μ̂ = (0, 2, 4): the best arm to offer is
# the second, and the best treatment is the third. By treatment taken the means are (3/7, 2, 1).
REFUSED = State(3, ((0, 0, -1), (0, 0, 1), (1, 1, 1), (1, 1, 3)) * 2 + ((2, 0, 1),) * 3 + ((2, 2, 1),))
SINGULAR = State(2, ((0, 0, 0), (0, 0, 1), (0, 0, 2), (1, 0, 5), (1, 0, 6)))


def test_two_stage_estimate():
    summary = running_estimates(REFUSED.sums, origin=1)
    assert summary.compliance == [[1, 0, 0], [0, 1, 0], [0.75, 0, 0.25]]
    assert summary.itt_means == pytest.approx([0, 2, 1])
    assert summary.treatment_means == pytest.approx([0, 2, 4])
    assert running_estimates(SINGULAR.sums, origin=0).treatment_means is None


def test_epsilon_decay_explores_with_probability_m_over_alpha_t():
    epsilon = 3 / (0.5 * 13)
    assert_allclose(probabilities("2sls-epsilon-decay:alpha=0.5", REFUSED), np.array([0, 0, 1 - epsilon]) + epsilon / 3)
    assert_allclose(probabilities("2sls-epsilon-decay:alpha=0.2", REFUSED), 1 / 3)


def test_fixed_schedule_explores_while_an_arm_is_below_log_t_over_alpha():
    # Every arm has 4, and log(13) / 4 = 0.641.
    assert_allclose(probabilities("2sls-fixed-schedule:alpha=0.65", REFUSED), [0, 0, 1])
    assert_allclose(probabilities("2sls-fixed-schedule:alpha=0.64", REFUSED), 1 / 3)


def test_the_schedule_counts_participants_whose_results_are_pending():
    assert_allclose(probabilities("2sls-fixed-schedule:alpha=0.1", replace(REFUSED, pending=(0, 2))), [0, 1, 0])


@pytest.mark.parametrize("sd", [1, 4])
def test_adaptive_switches_where_the_papers_alpha_says(sd):
    # σ_min² is the smaller root of λ² − (13/8)λ + 1/16, and the leader's margin is 2.
    sigma_squared, delta = (13 / 8 - math.sqrt((13 / 8) ** 2 - 1 / 4)) / 2, 2 / sd
    gamma = math.log(13) / 4 / (sigma_squared * delta**2 / (8 * 3 * (delta + 1)))
    assert_allclose(probabilities(f"2sls-adaptive:gamma={gamma * 1.001},sd={sd}", REFUSED), [0, 0, 1])
    assert_allclose(probabilities(f"2sls-adaptive:gamma={gamma * 0.999},sd={sd}", REFUSED), 1 / 3)


@pytest.mark.parametrize(
    ("spec", "expected"),
    [("2sls-epsilon-decay:alpha=99", 0.5), ("2sls-fixed-schedule:alpha=99", [0, 1]), ("2sls-adaptive", [0, 1])],
)
def test_the_papers_policies_explore_while_p_is_singular(spec, expected):
    assert_allclose(probabilities(spec, SINGULAR), expected)


def test_ucb_groups_by_arm_or_by_treatment():
    # As treated, the third has n = 1 and mean 1 against n = 4 and mean 2. It leads once sd·√(2 log 13) / 2 > 1.
    sd = 2 / math.sqrt(2 * math.log(13))
    assert_allclose(probabilities(f"ucb-at:sd={sd * 1.001}", REFUSED), [0, 0, 1])
    assert_allclose(probabilities(f"ucb-at:sd={sd * 0.999}", REFUSED), [0, 1, 0])
    assert_allclose(probabilities("ucb-itt:sd=100", REFUSED), [0, 1, 0])


def test_ucb_tries_every_arm_first():
    assert_allclose(probabilities("ucb-itt:sd=1", State(3, ((0, 0, 9),))), [0, 0.5, 0.5])


def test_off_protocol_counts_for_the_arm_but_not_for_a_treatment():
    state = replace(REFUSED, results=(*REFUSED.results, (0, 3, 100)))
    assert_allclose(probabilities("ucb-itt:sd=1", state), [1, 0, 0])
    assert_allclose(probabilities("2sls-fixed-schedule:alpha=9", state), [0, 0, 1])


def test_a_closed_arms_results_still_count():
    # Only the closed arm says what the first treatment does, and without that the third cannot be estimated.
    assert_allclose(probabilities("2sls-fixed-schedule:alpha=9", replace(REFUSED, closed=frozenset({0}))), [0, 0, 1])


def test_thompson_with_two_arms_is_a_normal_probability():
    second = NormalDist().cdf((5.5 - 1) / (6 * math.sqrt(1 / 3 + 1 / 2)))
    assert_allclose(probabilities("thompson-itt:sd=6", SINGULAR), [1 - second, second], atol=1e-3)


@pytest.mark.parametrize("sds", [[1, 1, 1, 1], [0.02, 1, 0.3, 2], [0.01, 0.01, 3, 0.01]])
def test_chance_of_best_agrees_with_sampling(sds):
    means = np.array([0.3, 0.29, 0, -0.5])
    wins = np.random.default_rng(0).normal(means, sds, (200_000, 4)).argmax(1)
    assert_allclose(chance_of_best(means[None], np.array([sds]))[0], np.bincount(wins, minlength=4) / 2e5, atol=0.006)


def test_log_cdf_is_as_accurate_as_it_says():
    x = np.linspace(-8, 8, 1001)
    assert_allclose(log_cdf(x), [math.log(math.erfc(-value / math.sqrt(2)) / 2) for value in x], atol=1e-5)


def test_the_floor_is_mixed_in():
    assert_allclose(probabilities("2sls-fixed-schedule:alpha=9", REFUSED, floor=0.05), [0.05, 0.05, 0.9])


@pytest.mark.parametrize("text", ["uniform", "2sls-fixed-schedule:alpha=0.03,sd=1.5", "permuted-block:ratio=3:1:1"])
def test_a_spec_round_trips(text):
    assert format_spec(parse_spec(text)) == text


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("ucb", "ucb-itt"),
        ("ucb-itt:alpha=1", "takes no parameter 'alpha'"),
        ("ucb-itt:sd", "key=value"),
        ("ucb-itt:sd=1,sd=2", "twice"),
        ("ucb-itt:sd=one", "must be a number"),
        ("ucb-itt:sd=nan", "positive number"),
        ("ucb-itt:sd=0", "positive number"),
        ("ucb-itt:version=9", "Valid versions: 1"),
        ("permuted-block:ratio=2:1", "each of the 3 arms"),
        ("permuted-block:ratio=2:0:1", "positive whole numbers"),
        ("permuted-block:ratio=2:1:1,block_sizes=6", "multiples of 4"),
    ],
)
def test_a_bad_spec_says_what_is_wrong(text, words):
    with pytest.raises(InvalidInput, match=words):
        make_policy(3, **parse_spec(text))
