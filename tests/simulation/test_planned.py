"""Simulated planned trials, against published designs, the one-by-one simulator and sums worked out here."""

import json
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks import plan_references
from benchmarks.plan_cases import FADING, WORSE
from iabtrial.domain.design.spec import Design
from iabtrial.errors import InvalidInput
from iabtrial.simulation.engine.arrivals import arrivals, joined
from iabtrial.simulation.engine.calendar import Calendar
from iabtrial.simulation.engine.group_sequential import GroupSequentialTrials
from iabtrial.simulation.engine.measures import measure_group_sequential
from iabtrial.simulation.engine.one_by_one import assign_one_by_one
from iabtrial.simulation.engine.scenario import Scenario, truth
from iabtrial.simulation.engine.stages import Assignments
from iabtrial.simulation.populations import load_population
from iabtrial.simulation.populations.assumptions import Assumptions
from iabtrial.simulation.study.run import Study
from tests.shared import needs_shared


def design(population, size, plan=(), **fields):
    return Design(id="test", arms=list(population.arms), max_participants=size, plan=dict(plan), **fields)


def scenario(name, size, plan=(), *, delay=0, dropout=0.0, **fields):
    people = load_population(name)
    return Scenario.of(design(people, size, plan, **fields), people, delay=delay, dropout=dropout)


def study(name, size, plan=(), replicates=400, **options):
    people = load_population(name)
    trial = design(people, size, plan)
    study = Study(population=people, design=trial, participants=size, replicates=replicates, seed=1, **options)
    return study.run().as_json()


@needs_shared
def test_power_and_mean_size_agree_with_rpact_and_mams():
    rows = [*plan_references.two_arms(3000, every=11), *plan_references.multi_arm(3000)]
    assert len(rows) > 10
    for label, ours, theirs in rows:
        assert abs(ours.mean - theirs) < 4 * ours.se, label


@pytest.mark.parametrize(
    "fields",
    [
        {"policy": "permuted-block:ratio=2:1:1", "strata": {"sex": ["f", "m"]}},
        {"policy": "uniform", "balance": "pocock-simon", "strata": {"sex": ["f", "m"], "age": ["a", "b", "c"]}},
        {"policy": "permuted-block:ratio=3:1:1", "balance": "minimisation", "burn_in": 17},
        {"policy": "2sls-directed"},
    ],
)
def test_stages_assign_the_arms_that_one_by_one_enrolment_does(fields):
    case = scenario("refused", 120, {"alpha": 1e-6}, delay=7, dropout=0.3, **fields)
    people = list(arrivals(case, 1, range(120)))
    trials = GroupSequentialTrials(case, Assignments(case, joined(people)))
    trials.run()
    assert np.array_equal(trials.assignments.arm.T, [step.arm for step in assign_one_by_one(case, 120, people)])


def test_a_trial_does_not_depend_on_its_batch_or_on_the_designs_beside_it():
    case = scenario("crossover", 300, {"drop_arms": True}, delay=20, dropout=0.2, strata={"sex": ["f", "m"]})
    fixed = replace(case, rules=scenario("crossover", 300, policy="permuted-block").rules)
    fixed = replace(fixed, plan=replace(case.plan, fractions=(1.0,)))
    null = fixed.under_the_null()
    together = measure_group_sequential([case, fixed, null], 1, range(110))
    assert together[0].values["arm_dropped"].any()
    for each, batch in zip([case, fixed, null], together, strict=True):
        (apart,) = measure_group_sequential([each], 1, range(100, 104))
        for name, values in apart.values.items():
            assert_allclose(values, batch.values[name][100:104], atol=1e-9, err_msg=name)


@pytest.mark.parametrize(("name", "policy"), [("two-arm", None), ("refused", None), ("refused", "permuted-block")])
def test_the_null_case_is_the_same_alone_as_beside_trials_that_stopped_sooner(name, policy):
    case = scenario(name, 900, {"looks": 4}, dropout=0.1, burn_in=300, policy=policy)
    hoped_for, beside = measure_group_sequential([case, case.under_the_null()], 1, range(40))
    (alone,) = measure_group_sequential([case.under_the_null()], 1, range(40))
    assert hoped_for.values["efficacy_at_look"][:, :-1].any()
    for measure, values in alone.values.items():
        assert_allclose(values, beside.values[measure], atol=1e-9, err_msg=measure)


def test_sizes_count_those_awaiting_an_outcome_and_regrets_cover_those_enrolled():
    values = measure_group_sequential([scenario("two-arm", 1000, delay=130)], 1, range(200))[0].values
    assert set(values["stopped_at"]) <= {*range(230, 1000, 100), 1000}
    assert values["stopped_at"].min() < 600
    # Compliers are 60% of people, and lose 0.4 when they are assigned the control.
    assert_allclose(values["compliers_regret"], 0.24 * values["arm_shares"][:, 0] * values["stopped_at"])


def test_the_error_rate_ignores_futility_and_the_size_follows_it():
    advised, not_advised = (study("no-effect", 300, {"alpha": 0.2, "futility": on}, 2000) for on in (True, False))
    advised, not_advised = advised["results"][0], not_advised["results"][0]
    assert advised["type_1_error"] == not_advised["type_1_error"] == not_advised["any_shown"]
    assert advised["any_shown"]["mean"] < advised["type_1_error"]["mean"] < 0.2
    assert advised["stopped_at"]["mean"] < not_advised["stopped_at"]["mean"] - 30
    assert advised["power"]["mean"] == 0


@pytest.mark.parametrize("estimand", ["effect", "itt"])
@pytest.mark.parametrize("higher_is_better", [True, False])
def test_the_null_case_sits_on_the_margin(estimand, higher_is_better):
    people = load_population("crossover")
    outcome = {"higher_is_better": higher_is_better}
    case = Scenario.of(design(people, 100, {"margin": -0.2, "estimand": estimand}, outcome=outcome), people)
    true = truth(case.under_the_null().population, case.plan)
    assert_allclose(true.contrasts, -0.2 if higher_is_better else 0.2)
    assert not true.works.any()


def test_non_inferiority_has_power_when_the_treatments_are_equal():
    planned, conventional = study("no-effect", 900, {"margin": -0.6})["results"]
    assert min(planned["power"]["mean"], conventional["power"]["mean"]) > 0.8
    assert planned["type_1_error"]["mean"] == 0
    assert 0 < planned["null"]["type_1_error"]["mean"] < 0.05


@pytest.mark.parametrize(("kind", "holds"), [("binary", True), ("continuous", False)])
def test_non_inferiority_with_few_events_keeps_its_error_rate_if_the_outcome_is_known_to_be_binary(kind, holds):
    trial = design(WORSE, 60, {"margin": -0.05}, outcome={"kind": kind})
    values = measure_group_sequential([Scenario.of(trial, WORSE)], 1, range(3000))[0].values
    assert (values["type_1_error"].mean() < 0.03) == holds


def test_the_plan_comes_first_and_the_conventional_trial_has_one_look():
    document = study("refused", 600)
    planned, conventional = json.loads(json.dumps(document, allow_nan=False))["results"]
    assert (planned["policy"], conventional["policy"]) == ("2sls-optimal", "permuted-block")
    assert (len(planned["looks"]), len(conventional["looks"])) == (10, 1)
    assert conventional["stopped_at"] == {"mean": 600, "se": 0}
    assert sum(look["stop"]["mean"] for look in planned["looks"]) == pytest.approx(1)
    assert sum(look["stop"]["mean"] * look["outcomes"] for look in planned["looks"]) == pytest.approx(
        planned["stopped_at"]["mean"]
    )


def test_dropping_arms_under_a_policy_that_ignores_looks_is_refused():
    with pytest.raises(InvalidInput, match="cannot drop arms under 2sls-directed"):
        study("refused", 100, {"drop_arms": True}, policies=["2sls-directed"])


def test_compliance_drifts_evenly_to_the_final_shares():
    complies = FADING.sample(100_000, seed=1).types == 0
    assert_allclose(complies.reshape(2, -1).mean(axis=1), [0.5625, 0.2875], atol=0.01)
    assert FADING.shares[0] == pytest.approx(0.425)


@pytest.mark.parametrize(
    ("arms", "takes", "compliance"),
    [
        ("ab", [], [[1, 0], [0, 1]]),
        ("ab", ["B=70%", "a=0.9"], [[0.9, 0.1], [0.3, 0.7]]),
        ("abc", ["a:c=0.1", "b=0.6", "c=0.5", "c:b=0.2"], [[0.9, 0, 0.1], [0.4, 0.6, 0], [0.3, 0.2, 0.5]]),
    ],
)
def test_stated_shares_become_the_compliance_matrix(arms, takes, compliance):
    people = Assumptions(means=[f"{arm}={k}" for k, arm in enumerate(arms)], sd=2, takes=takes).number_population()
    assert_allclose(people.compliance, compliance, atol=1e-8)
    assert_allclose(people.contrasts, range(1, len(arms)))


@pytest.mark.parametrize("dropout", [0, 0.3, 0.95])
def test_an_analysis_is_due_at_the_report_that_brings_its_count_of_outcomes(dropout):
    case = scenario("two-arm", 40, delay=3, dropout=dropout)
    people = joined(arrivals(case, 1, range(50)))
    calendar = Calendar(case, Assignments(case, people))
    for size in (1, 2, 20, 39):
        reports = [[*(np.flatnonzero(stays) + 3), *[np.inf] * 40] for stays in people.stays]
        assert calendar.due_at(size, np.arange(50)).tolist() == [moments[size - 1] for moments in reports]
