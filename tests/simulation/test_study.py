"""A design study's figures, against values that can be worked out without it."""

import math
from statistics import NormalDist

import numpy as np
import pytest
from numpy.testing import assert_allclose

from iabtrial.domain.design.spec import Design
from iabtrial.errors import InvalidInput
from iabtrial.results.analysis import AnalysisSettings, analyze_data
from iabtrial.simulation.engine.arrivals import arrivals
from iabtrial.simulation.engine.one_by_one import assign_one_by_one
from iabtrial.simulation.engine.open_ended import measure_open_ended
from iabtrial.simulation.engine.scenario import Scenario
from iabtrial.simulation.populations import load_population
from iabtrial.simulation.populations.numbers import NumberPopulation
from iabtrial.simulation.populations.regret import REGRETS
from iabtrial.simulation.study.run import Study
from iabtrial.stats.data import TrialData
from iabtrial.stats.policies import POLICY_NAMES


def study(population, *policies, design=(), participants=100, replicates=200, **options):
    people = load_population(population) if isinstance(population, str) else population
    plan = Design(**{"id": "test", "arms": list(people.arms), **dict(design)})
    sizes = {"participants": participants, "replicates": replicates}
    return Study(population=people, design=plan, policies=policies, seed=1, **sizes, **options).run().as_json()


def scenario(name, participants, design=(), **options):
    people = load_population(name)
    plan = Design(id="test", arms=list(people.arms), max_participants=participants, **dict(design))
    return plan, Scenario.of(plan, people, **options)


def two_arms(*types):
    kinds = [{"share": 1 / len(types), "takes": list(takes), "means": list(means)} for takes, means in types]
    return NumberPopulation("test", {"arms": ["a", "b"], "noise": {"kind": "normal", "sd": 1}, "types": kinds})


def assert_near(figure, expected):
    assert abs(figure["mean"] - expected) <= 4 * figure["se"]


def test_equal_allocation_has_its_textbook_characteristics():
    document = study("two-arm", "uniform", design={"burn_in": 0}, replicates=1000, regret_only=True)
    (result,) = document["results"]
    # Each of 100 participants loses 0.6 × 0.4 with probability 1/2.
    assert_near(result["compliers_regret"], 12)
    assert result["compliers_regret"]["se"] == pytest.approx(0.24 * 5 / math.sqrt(1000), rel=0.1)
    assert_near(result["worse_arm_larger"], (1 - math.comb(100, 50) / 2**100) / 2)
    assert result["guessable"]["mean"] == 0.5
    curve = result["curves"]["compliers_regret"]
    assert (curve["mean"][-1], curve["se"][-1]) == pytest.approx(tuple(result["compliers_regret"].values()))


def test_dropout_lowers_power_and_selection_as_a_smaller_trial_would():
    people = two_arms(("ab", (0, 0.3)))
    (result,) = study(people, "uniform", participants=400, replicates=1000, dropout=0.5)["results"]
    z, normal = 0.3 / math.sqrt(4 / 200), NormalDist()
    assert_near(result["correct_selection"], normal.cdf(z))
    assert_near(result["excludes_zero"], normal.cdf(z - 1.96))
    assert_near(result["coverage"], 0.95)
    assert_near(result["bias"], 0)


def test_blocks_of_two_give_away_every_other_arm_unless_strata_break_them_up():
    def guessed(**design):
        document = study("two-arm", "permuted-block:block_sizes=2", design=design, replicates=50, regret_only=True)
        return document["results"][0]["guessable"]["mean"]

    assert guessed() == 0.75
    assert 0.5 < guessed(strata={"age": list("abcdefghij")}) < 0.75


def test_a_stop_is_power_for_the_best_treatment_and_false_for_any_other():
    def stops(people, **outcome):
        (result,) = study(people, "uniform", design={"outcome": outcome}, participants=400, replicates=20)["results"]
        return result["power"]["mean"], result["false_stop"]["mean"], result["stopped_at"]["mean"]

    assert stops(two_arms(("ab", (0, 5)))) == (1, 0, 100)
    assert stops(two_arms(("ab", (0, 5))), higher_is_better=False) == (1, 0, 100)
    # The compliers gain nothing, and the defiers' effect is taken for theirs.
    assert stops(two_arms(*[("ab", (0, 0))] * 9, ("ba", (0, 400))))[0] == 0
    assert stops(two_arms(("ab", (0, 0.01)), ("ab", (0, 0.01)), ("ba", (0, 0.01)), *[("ab", (0, 0.01))] * 3))[2] > 380


def test_every_policy_meets_the_same_participants_whatever_is_run_beside_it():
    alone = study("refused", "ucb-at", replicates=10)["results"]
    beside = study("refused", "uniform", "2sls-adaptive", "ucb-at", replicates=10)["results"]
    assert [result["policy"] for result in alone] == ["ucb-at", "uniform"]
    assert alone == [beside[2], beside[0]]
    # With no adaptation, common random numbers leave no difference at all.
    same = study("refused", "ucb-at", design={"burn_in": 100}, replicates=10)["results"]
    assert same[0]["compliers_regret"] == same[1]["compliers_regret"]


@pytest.mark.parametrize("policy", POLICY_NAMES)
def test_a_replicate_does_not_depend_on_its_batch(policy):
    _, case = scenario("binary", 60, {"policy": policy, "burn_in": 6, "update_every": 2}, delay=3, dropout=0.1)
    whole, part = measure_open_ended(case, 1, range(6)).values, measure_open_ended(case, 1, range(4, 5)).values
    for name, values in part.items():
        assert_allclose(values, whole[name][4:5], atol=1e-9, err_msg=name)


def test_a_policy_cannot_use_an_outcome_before_it_arrives():
    _, case = scenario("two-arm", 60, {"policy": "thompson-itt", "burn_in": 4}, delay=30)
    adapted = [
        step.t for step in assign_one_by_one(case, 50, arrivals(case, 1, range(50))) if np.ptp(step.target) > 1e-9
    ]
    # It needs an outcome on each arm and one more for the sd, and participant 34 is the first to have three.
    assert adapted[0] == 34


@pytest.mark.parametrize("update_every", [1, 10])
def test_the_simulated_analysis_is_the_one_that_a_trial_gets(update_every):
    plan, case = scenario("crossover", 200, {"update_every": update_every}, dropout=0.1)
    steps = list(assign_one_by_one(case, 1, arrivals(case, 3, range(1))))
    arm, taken, outcome, seen, target = (
        np.concatenate([getattr(step, name) for step in steps])
        for name in ("arm", "treatment", "outcome", "seen", "target")
    )
    data = TrialData(case.population.arms, arm, taken, np.where(seen, outcome, np.nan), target)
    estimates = [contrast.effect.estimate for contrast in analyze_data(data, AnalysisSettings.of(plan)).contrasts]
    assert_allclose(measure_open_ended(case, 3, range(1)).values["bias"][0] + case.population.contrasts, estimates)


@pytest.mark.parametrize(
    ("types", "codes"),
    [
        ([("ba", (0, 1))], ["no_compliers"]),
        ([("ab", (0, 1)), ("ba", (0, 1))], ["singular_compliance"]),
        ([("aa", (0, 1))], ["no_compliers", "singular_compliance"]),
    ],
)
def test_populations_that_teach_nothing_run_and_say_so(types, codes):
    document = study(two_arms(*types), *POLICY_NAMES, participants=30, replicates=4)
    assert [warning["code"] for warning in document["warnings"]] == [*codes, "no_look", "few_replicates"]
    assert all(math.isfinite(result[name]["mean"]) for result in document["results"] for name in REGRETS)


def test_a_trials_arms_are_matched_by_name_or_refused():
    document = study("refused", design={"arms": ["High", "control", "low"]}, replicates=1, participants=5)
    assert document["population"]["treatment_means"] == pytest.approx([0.9, 0.3, 0.6])
    with pytest.raises(InvalidInput, match="do not match"):
        study("refused", design={"arms": ["low", "control", "other"]})


def test_the_size_that_is_found_has_the_power_that_was_asked_for():
    people = two_arms(("ab", (0, 0.5)))
    found = study(people, "uniform", target_power=0.8)["results"][0]["sample_size"]
    power = study(people, "uniform", participants=found["participants"], replicates=800)["results"][0]["power"]
    assert abs(power["mean"] - 0.8) < 4 * found["power"]["se"]
