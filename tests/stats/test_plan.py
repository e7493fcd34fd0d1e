"""A plan's boundaries, looks and target, against values worked out here."""

import math
from statistics import NormalDist

import numpy as np
import pytest
from numpy.testing import assert_allclose

from iabtrial.domain.design.plan import PlanSpec
from iabtrial.errors import InvalidInput
from iabtrial.stats import inference
from iabtrial.stats.plan.look import DECISIONS, take_look, z_scores
from iabtrial.stats.plan.target import optimal_target
from iabtrial.stats.safeguards import Basis
from iabtrial.values import parse

NORMAL = NormalDist()


def plan(arms=3, size=1000, higher_is_better=True, **fields):
    return PlanSpec(**fields).plan(arms=arms, size=size, higher_is_better=higher_is_better)


def trial(means, counts=None, each=200):
    """The fit and counts of one trial whose outcomes have these means by treatment, and variance 1."""
    counts = each * np.eye(len(means)) if counts is None else np.array(counts, float)
    means = np.array(means, float)
    cells = np.stack([counts, counts * means, counts * (means**2 + 1)], axis=-1)[None]
    return inference.textbook_contrasts(cells), counts[None]


def look(rule, means, counts=None, *, final=False, closed=(), **options):
    fit, counts = trial(means, counts)
    open_arms = np.array([arm not in closed for arm in range(rule.arms)])
    outcomes = np.array([int(counts.sum())])
    return take_look(rule, fit, counts, outcomes=outcomes, earlier=(), open_arms=open_arms, final=final, **options)


def conclusion(taken):
    return DECISIONS[taken.decision[0]], int(taken.winner[0]), taken.shown[0].tolist()


@pytest.mark.parametrize("spending", ["obrien-fleming", "pocock", "hsd:gamma=-4", "power:rho=2"])
def test_brownian_paths_cross_at_the_stated_rate_when_looks_are_uneven_and_the_end_is_short(spending):
    rule, counts = plan(2, spending=spending, alpha=0.1), [130, 131, 500, 777, 820]
    bounds = [rule.boundary(counts[:k], count, final=count == 820) for k, count in enumerate(counts)]
    steps = np.random.default_rng(1).standard_normal((400_000, 5)) * np.sqrt(np.diff([0, *counts]))
    crossed = (steps.cumsum(axis=1) / np.sqrt(counts) > bounds).any(axis=1)
    assert crossed.mean() == pytest.approx(0.1, abs=0.002)


@pytest.mark.parametrize(("arms", "z"), [(2, 1.95996), (3, 2.24140), (6, 2.57583)])
def test_the_treatments_share_the_error_rate(arms, z):
    assert plan(arms).boundary((), 1000, final=True) == pytest.approx(z, abs=1e-5)


def test_every_boundary_is_a_finite_number_at_the_extremes():
    for rule in (plan(20, 10**6, looks=[1e-6, 2e-6, 0.5, 0.999999], alpha=1e-6), plan(2, 3, looks=50), plan(2, 1)):
        assert all(0 < each.boundary < 40 for each in rule.schedule())
    assert plan(2).boundary((), 0, final=True) == pytest.approx(1.95996, abs=1e-5)
    # A final look with no new outcomes, or fewer, is one test at the full level.
    assert plan(2).boundary([600], 590, final=True) == pytest.approx(1.95996, abs=1e-3)


def test_a_late_look_stands_for_those_it_passed():
    assert [plan().next_look(earlier) for earlier in ([], [100], [100, 457], [900])] == [100, 200, 500, None]
    assert plan(size=7, looks=[0.1, 0.12, 0.5]).interim_counts == (1, 4)


@pytest.mark.parametrize("higher_is_better", [True, False])
@pytest.mark.parametrize("margin", [0, -0.3, 0.2])
def test_z_passes_a_boundary_exactly_when_the_interval_excludes_the_margin(higher_is_better, margin):
    rng = np.random.default_rng(2)
    arm = rng.integers(0, 3, (2000, 90))
    complies = rng.random(arm.shape) < rng.random((2000, 1))
    treatment = np.where(complies, arm, rng.integers(0, 3, arm.shape))
    outcome = rng.standard_normal(arm.shape) + treatment * rng.normal(0, 1, (2000, 1))
    cells = inference.cell_sums(3, arm, treatment, outcome)
    rule = plan(margin=margin, higher_is_better=higher_is_better)
    options = {"outcomes": np.full(2000, 90), "earlier": (), "open_arms": np.ones(3, bool), "final": True}
    taken = take_look(rule, inference.textbook_contrasts(cells), cells[..., 0], **options)
    assert np.array_equal(taken.rejected, (taken.low if higher_is_better else -taken.high) > margin)
    assert min(taken.rejected.mean(), np.isinf(taken.low).mean()) > 0.05


def test_z_is_the_score_test_of_two_means():
    # Under the null the variance about the common mean is 1 + 0.15², and the difference has 2/200 of it.
    assert z_scores(plan(2), trial([0, 0.3])[0])[0, 0] == pytest.approx(0.3 / math.sqrt(1.0225 / 100))


def test_before_the_end_only_the_leader_can_stop_the_trial():
    hardly_taken = [[200, 0, 0], [0, 200, 0], [180, 0, 20]]
    assert conclusion(look(plan(), [0, 0.5, 0.9], hardly_taken)) == ("continue", -1, [False, False])
    assert conclusion(look(plan(), [0, 0.5, 0.9], hardly_taken, final=True)) == ("efficacy", 1, [True, False])
    assert conclusion(look(plan(), [0, 0.5, 0.9])) == ("efficacy", 2, [True, True])
    assert conclusion(look(plan(), [0, 0.5, 0.9], closed=[2])) == ("efficacy", 1, [True, False])
    assert conclusion(look(plan(higher_is_better=False), [0, -0.5, 0.9])) == ("efficacy", 1, [True, False])
    assert conclusion(look(plan(), [0, 0.1, 0], final=True)) == ("not_shown", -1, [False, False])


def test_a_stop_is_withheld_unless_it_holds_in_every_fit():
    taken = look(plan(2), [0, 0.9], must_also_hold=[Basis(*trial([0, 0.1])[:2])])
    assert (conclusion(taken), taken.withheld.tolist()) == (("continue", -1, [False]), [[True]])


def test_futility_is_low_predictive_power_in_every_treatment_from_three_tenths():
    schedule = plan().schedule()
    assert [each.futility_boundary is None for each in schedule] == [True] * 2 + [False] * 7 + [True]
    for _, t, _, z, _ in schedule[2:-1]:
        assert NORMAL.cdf((z - schedule[-1].boundary * math.sqrt(t)) / math.sqrt(1 - t)) == pytest.approx(0.03)
    assert conclusion(look(plan(), [0, 0, -0.1]))[0] == "futility"
    assert conclusion(look(plan(), [0, 0.15, -0.1]))[0] == "continue"
    assert conclusion(look(plan(futility=False), [0, 0, -0.1]))[0] == "continue"


def test_a_trial_with_nothing_to_estimate_continues():
    taken = look(plan(), [0, 0, 0], [[200, 0, 0]] * 3)
    assert conclusion(taken)[0] == "continue" and np.isnan(taken.z).all()


def test_a_futile_arm_is_kept_while_another_effect_needs_it():
    rule, means = plan(drop_arms=True), [0, -0.3, 0.25]
    assert look(rule, means).drop.tolist() == [[False, True, False]]
    assert not look(plan(), means).drop.any()
    half_cross_to_it = look(rule, [0, -0.3, 0.4], [[200, 0, 0], [0, 200, 0], [0, 100, 100]])
    assert half_cross_to_it.futile.tolist() == [[True, False]]
    assert (conclusion(half_cross_to_it)[0], half_cross_to_it.drop.any()) == ("continue", False)


def test_the_target_follows_the_leader_and_the_arms_that_identify_it():
    def target(means, counts=None, closed=(), **fields):
        is_open = np.array([arm not in closed for arm in range(len(means))])
        return optimal_target(plan(len(means), **fields), *trial(means, counts), is_open)[0]

    assert_allclose(target([0, 1], [[150, 50], [80, 120]]), [0.5, 0.5])
    clear_leader = target([0, 0, 1])
    assert_allclose(clear_leader, [0.476, 0.047, 0.476], atol=0.002)
    assert_allclose(target([0, 0, -1], higher_is_better=False), clear_leader)
    assert_allclose(target([0, 0, 1], closed=[2]), [0.5, 0.5, 0], atol=1e-3)
    # Half of the last arm take the middle one's treatment, so its weights are (−1, −1, 2).
    crossing = [[2000, 0, 0], [0, 2000, 0], [0, 1000, 1000]]
    assert_allclose(target([0, 0, 1], crossing), 0.9 * np.array([1, 1, 2]) / 4 + 0.1 / 3, atol=0.002)
    assert_allclose(target([0, 0, 1], crossing, estimand="itt"), clear_leader, atol=0.002)
    square_root_rule = np.array([math.sqrt(3), 1, 1, 1]) / (3 + math.sqrt(3))
    assert_allclose(target([0, 0, 0, 0]), 0.9 * square_root_rule + 0.025, atol=1e-3)


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"looks": 0}, "1 to 50"),
        ({"looks": 51}, "1 to 50"),
        ({"looks": [k / 100 for k in range(1, 51)]}, "at most 50 analyses"),
        ({"looks": [0.5, 0.3]}, "out of order"),
        ({"looks": [50, 100]}, "fraction"),
        ({"looks": [math.nan]}, "fraction"),
        *[({"looks": looks}, "whole number") for looks in ([], True, 2.5, "10", ["0.5"])],
        ({"spending": "obf"}, "obrien-fleming"),
        *[({"spending": text}, "rho=2") for text in ("power", "power:rho=0", "power:gamma=2", "power:rho=nan", 3)],
        ({"spending": "pocock:rho=1"}, "no parameter"),
        ({"alpha": 5}, "alpha"),
        ({"drop_arms": True, "futility": False}, "needs futility"),
    ],
)
def test_a_bad_plan_is_refused_with_its_cause(fields, words):
    with pytest.raises(InvalidInput, match=words):
        parse(PlanSpec, fields)


def test_a_plan_is_stored_in_one_spelling_that_reads_back_the_same():
    spec = PlanSpec(spending=" HSD: Gamma=-4.0", looks=[0.5, 0.75])
    assert (spec.spending, spec.fractions) == ("hwang-shih-decani:gamma=-4", (0.5, 0.75, 1))
    assert PlanSpec(**spec.model_dump()) == spec
