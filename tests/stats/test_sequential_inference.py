"""Crossing chances, the stagewise ordering, conditional power and the protocol's own boundaries."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy.stats import multivariate_normal, norm

from iabtrial.domain.design.plan import PlanSpec
from iabtrial.stats.plan.crossing import conditional_power, crossing_chances
from iabtrial.stats.plan.stagewise import EarlierAnalysis, Stagewise
from tests.stats.published_inference import HARM_BOUNDARIES, INTERIMS, STOPS


def plan(arms=2, **fields):
    return PlanSpec(**fields).plan(arms=arms, size=1000, higher_is_better=True)


@pytest.mark.parametrize("name", STOPS)
def test_the_stagewise_result_is_the_published_one(name):
    stop = STOPS[name]
    *earlier, information = stop.information
    ordering = Stagewise(list(map(EarlierAnalysis, earlier, stop.earlier_boundaries)), information, stop.z)
    assert ordering.chance(0) == approx(stop.p, abs=1e-7)
    effects = np.array(ordering.shifts_that_suit(0.025)) / math.sqrt(information)
    assert effects == approx([stop.estimate, *stop.interval], abs=1e-5)


@pytest.mark.parametrize("case", INTERIMS)
def test_conditional_power_is_the_published_one(case):
    trend = case.z / math.sqrt(case.information[0])
    found = [
        conditional_power(case.z, case.information, case.later_boundaries, each) for each in (case.design_effect, trend)
    ]
    assert found == approx([case.under_design, case.under_trend], abs=1e-6)


def test_crossing_chances_with_two_boundaries_are_those_of_the_multivariate_normal():
    t, upper, lower, drift = np.array([0.3, 0.31, 1.0]), [2.5, 2.4, 2.0], [-0.5, 0.2, 2.0], 1.7
    correlation = np.sqrt(np.minimum.outer(t, t) / np.maximum.outer(t, t))
    normal = multivariate_normal(drift * np.sqrt(t), correlation, seed=0)
    found = crossing_chances(t, upper, lower, drift)
    assert found.above[2] == approx(normal.cdf([2.5, 2.4, 12], lower_limit=[-0.5, 0.2, 2.0]), abs=1e-4)
    assert found.above.sum() + found.below.sum() == approx(1, abs=1e-8)


@pytest.mark.parametrize(("looks", "alpha"), HARM_BOUNDARIES)
@pytest.mark.parametrize("arms", [2, 4])
def test_the_harm_boundary_is_the_published_one_however_many_arms_there_are(looks, alpha, arms):
    harm = {} if alpha == 0.025 else {"harm": {"alpha": alpha}}
    schedule = plan(arms, looks=looks, **harm).schedule()
    assert [each.harm_boundary for each in schedule] == approx(HARM_BOUNDARIES[looks, alpha], abs=2e-5)
    assert [each.boundary for each in schedule] == [
        each.boundary for each in plan(arms, looks=looks, harm=False).schedule()
    ]


@pytest.mark.parametrize(("arms", "looks"), [(2, 2), (2, 10), (4, 10), (8, 30)])
def test_haybittle_peto_boundaries_keep_the_error_rate_however_many_arms_and_analyses(arms, looks):
    rule = plan(arms, looks=looks, spending="haybittle-peto")
    schedule = rule.schedule()
    boundaries = [each.boundary for each in schedule]
    spent = crossing_chances([each.fraction for each in schedule], boundaries).above.sum()
    assert spent == approx(0.025 / (arms - 1), rel=1e-4)
    assert min(boundaries[:-1]) >= 3 and boundaries[-1] < 4
    if arms == 2:
        assert set(boundaries[:-1]) == {3}


def test_haybittle_peto_takes_another_z():
    spec = PlanSpec(spending="Haybittle-Peto:z=3.29", looks=3)
    assert spec.spending == "haybittle-peto:z=3.29"
    assert [each.boundary for each in plan(**spec.model_dump()).schedule()][:2] == [3.29, 3.29]


def test_a_futility_threshold_is_a_predictive_power_and_moves_no_efficacy_boundary():
    schedule = plan(futility=0.2).schedule()
    for each in schedule[2:-1]:
        shortfall = each.futility_boundary - schedule[-1].boundary * math.sqrt(each.fraction)
        assert norm.cdf(shortfall / math.sqrt(1 - each.fraction)) == approx(0.2)
    assert [each.boundary for each in schedule] == [each.boundary for each in plan().schedule()]


@pytest.mark.parametrize("spending", ["obrien-fleming", "pocock", "haybittle-peto"])
@pytest.mark.parametrize("outcomes", [401, 640, 1000])
def test_the_p_value_is_alpha_at_the_boundary_of_the_analysis_of_everyone(spending, outcomes):
    rule = plan(3, looks=5, spending=spending)
    earlier = [EarlierAnalysis(each.outcomes, each.boundary) for each in rule.schedule()[:2]]
    boundary = rule.boundary([200, 400], outcomes, final=True)
    assert Stagewise(earlier, outcomes, boundary).chance(0) == approx(0.0125, rel=1e-3)


def test_the_interval_covers_when_futility_is_followed():
    """With the floors left out of the ordering, it covers the design's effect 93% of the time."""
    schedule, drift, trials = plan(looks=4, futility=0.2).schedule(), 3.3, 1200
    # Evenly spread paths stand in for many more random ones.
    steps = norm.ppf(np.outer(np.arange(trials) + 0.5, np.sqrt([2, 3, 5, 7])) % 1)
    paths = (steps / 2 + drift / 4).cumsum(axis=1) / np.sqrt([0.25, 0.5, 0.75, 1])
    too_low = 0
    for path in paths:
        earlier = []
        for look, z in zip(schedule, path, strict=True):
            floor = -math.inf if look.futility_boundary is None else look.futility_boundary
            if look is schedule[-1] or not floor < z < look.boundary:
                break
            earlier.append(EarlierAnalysis(look.fraction, look.boundary, floor, z))
        if z < look.boundary:
            too_low += Stagewise(earlier, look.fraction, z).shifts(0.025).high < drift * math.sqrt(look.fraction)
    assert too_low / trials == approx(0.025, abs=0.008)


def test_having_passed_the_floors_does_not_hide_later_harm():
    earlier = [
        EarlierAnalysis(each.fraction, each.boundary, each.futility_boundary or -2.6, 1.5)
        for each in plan().schedule()[:9]
    ]
    estimate, _, high = Stagewise(earlier, 1, -4.0).shifts_that_suit(0.025)
    assert estimate == approx(-4, abs=0.01) and high < -1


def test_the_ordering_is_not_used_for_a_course_that_it_cannot_describe():
    went_past_a_crossing = [EarlierAnalysis(0.5, 2.96, z=3.1)]
    assert Stagewise(went_past_a_crossing, 1, 3.0).shifts_that_suit(0.025) is None
    hidden_by_an_error = [EarlierAnalysis(0.9, 2.1, z=0.3)]
    assert Stagewise(hidden_by_an_error, 1, 10.0).shifts_that_suit(0.025) is None
    assert Stagewise(hidden_by_an_error, 1, 2.5).shifts_that_suit(0.025) is not None
