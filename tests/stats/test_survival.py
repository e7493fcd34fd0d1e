"""Curves, pseudo-values and the log-rank test against lifelines, and the rule for when a look is due."""

import numpy as np
import pytest
from lifelines import KaplanMeierFitter
from lifelines.statistics import multivariate_logrank_test
from lifelines.utils import restricted_mean_survival_time

from iabtrial.stats import survival
from iabtrial.stats.data import TrialData
from iabtrial.stats.plan.schedule import Plan
from iabtrial.stats.plan.timing import Standing
from iabtrial.stats.survival import MEASURES, Horizon

pytestmark = pytest.mark.filterwarnings("ignore:Starting with pandas version 4")


def censored(n, seed):
    """Whole days, so there are ties, and times of 0."""
    random = np.random.default_rng(seed)
    event_at, lost_at = np.floor(random.exponential(20, (2, n)))
    return np.minimum(event_at, lost_at), event_at <= lost_at


def figure(time, event, horizon, weight):
    curve = survival.kaplan_meier(time, event, weight)
    if horizon.measure == "event_free":
        return curve.event_free_at(horizon.time)
    return curve.restricted_mean(horizon.time)


def test_the_curve_and_its_area_match_lifelines():
    time, event = censored(300, 1)
    theirs = KaplanMeierFitter().fit(time, event)
    ours = survival.kaplan_meier(time, event)
    days = np.array([0, 0.5, 3, 10, 17.5])
    assert ours.event_free_at(days) == pytest.approx(theirs.predict(days).to_numpy())
    assert ours.at_risk.tolist() == [(time >= day).sum() for day in ours.times]
    assert ours.restricted_mean(17.5) == pytest.approx(restricted_mean_survival_time(theirs, 17.5), rel=1e-3)


@pytest.mark.parametrize("measure", MEASURES)
@pytest.mark.parametrize("until", [0.5, 12, 1000])
def test_a_pseudo_value_is_the_figure_plus_the_slope_in_that_participants_weight(measure, until):
    time, event = censored(40, 2)
    event[time == time.max()] = True
    weight = np.random.default_rng(3).uniform(1, 5, 40)
    horizon = Horizon(until, measure)
    whole = figure(time, event, horizon, weight)
    slopes = np.array([figure(time, event, horizon, weight + step) - whole for step in 1e-6 * np.eye(40)]) / 1e-6
    values = survival.pseudo_values(time, event, horizon, weight)
    assert values == pytest.approx(whole + weight.sum() * slopes, abs=1e-4)
    assert np.average(values, weights=weight) == pytest.approx(whole)


def test_without_censoring_pseudo_values_are_the_outcomes_themselves():
    time, _ = censored(50, 4)
    event = time <= 10
    assert survival.pseudo_values(time, event, Horizon(10)) == pytest.approx(np.minimum(time, 10))
    assert survival.pseudo_values(time, event, Horizon(10, "event_free")) == pytest.approx(1.0 * ~event)


def test_a_moving_ratio_does_not_let_drift_through_the_censored():
    """Early recruits all have the event and late ones never do, on either arm. Half of each are lost at once."""
    rows = [(0, 0.8, 1)] * 80 + [(1, 0.8, 1)] * 20 + [(0, 0.2, 9)] * 20 + [(1, 0.2, 9)] * 80
    arm, for_control, time = np.array(rows).T
    is_lost = np.arange(200) % 2 == 0
    time = np.where(is_lost, 0, time)
    target = np.column_stack([for_control, 1 - for_control])
    values = survival.pseudo_values_by_arm(arm.astype(int), time, time == 1, Horizon(5, "event_free"), target)
    assert values[is_lost] == pytest.approx(0.5)


@pytest.mark.parametrize("m", [2, 3, 4, 5])
def test_the_log_rank_test_matches_lifelines(m):
    time, event = censored(200, m)
    arm = np.arange(200) % m
    theirs = multivariate_logrank_test(time, arm, event)
    ours = survival.log_rank(m, arm, time, event)
    assert (ours.chi_square, ours.p) == pytest.approx((theirs.test_statistic, theirs.p_value))


def test_the_log_rank_test_leaves_out_an_empty_arm_and_needs_an_event():
    time, event = censored(60, 5)
    arm = np.arange(60) % 2
    assert survival.log_rank(3, arm, time, event).p == pytest.approx(survival.log_rank(2, arm, time, event).p)
    assert survival.log_rank(2, arm, time, np.zeros(60, bool)).p is None


def test_a_curve_at_zero_reaches_the_horizon_only_when_no_more_is_to_come():
    def short(events, horizon, waiting=()):
        arm, time = np.array([0, 1, 1]), np.array([9.0, 1.0, 2.0])
        return survival.short_arms(arm, time, np.array([False, *events]), Horizon(horizon), waiting=np.array(waiting))

    assert short([False, True], 5, waiting=[0]) == []
    assert short([False, True], 5, waiting=[1]) == [1]
    assert short([True, False], 5) == [1]
    assert short([True, False], 2, waiting=[1]) == []


PLAN = Plan(arms=2, size=12, fractions=(0.25, 0.5, 1.0))


TIMING = survival.ByCohort(horizon=5)


def rows(standings):
    nobody = np.zeros(len(standings), int)
    times = np.array([each.outcome for each in standings], float)
    status = np.array(["complete" if each.settled else "pending" for each in standings])
    return TrialData(("a", "b"), nobody, nobody, times, status=status)


def due(people, earlier=()):
    """One letter each: pending, an event or a loss that is settled, or followed to the horizon."""
    meanings = {"p": Standing(), "e": Standing(True, 2.0), "h": Standing(True, 5.0)}
    tally = TIMING.tally_of(PLAN, rows([meanings[letter] for letter in people]))
    return TIMING.interim_due(PLAN, 0, tally, earlier)


def test_a_look_waits_until_its_cohort_has_had_its_time():
    assert due("epe" + "eeeeee") is None
    assert due("ehe") == 3
    assert due("pph" + "hp") is None
    assert due("pph" + "hph") == 3
    assert due("hhh" + "hhh" + "p") == 6
    assert due("hhh" + "hhh" + "p", earlier=[6]) is None


def test_the_running_tally_is_the_tally_of_the_rows():
    random = np.random.default_rng(6)
    standings = [Standing()] * 12
    tally = []
    for _ in range(200):
        place = int(random.integers(12))
        after = Standing(bool(random.random() < 0.6), random.choice([None, 2.0, 5.0], p=[0.2, 0.2, 0.6]))
        tally = TIMING.tally_after(PLAN, tally, place + 1, standings[place], after)
        standings[place] = after
        assert tally == TIMING.tally_of(PLAN, rows(standings))
        mature = TIMING.size_now(rows(standings), [])
        assert TIMING.interim_due(PLAN, 0, tally, []) == max((n for n in (3, 6) if n <= mature), default=None)
