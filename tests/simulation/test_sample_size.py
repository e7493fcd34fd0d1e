"""Sample sizes: computed for two arms, and otherwise found by a search that knows its own error."""

import json
import math
from statistics import NormalDist

import numpy as np
import pytest
from pytest import approx

from benchmarks.simulated import LOWER, Setting, event_free, means, rates
from iabtrial.simulation.engine.batches import simulate
from iabtrial.simulation.populations import load_population
from iabtrial.simulation.study.sample_size import compute, first_guess, search
from tests.simulation.test_design_command import design

TWO_TO_ONE = {"policy": "permuted-block:ratio=1:2"}
KNEE = ["--mean", "rehab=65", "--mean", "surgery=73", "--sd", 19, "--takes", "rehab=0.85", "--dropout", 0.15]
KNEE += ["--estimand", "itt", "--target-power", 0.9]


def computed(setting, power):
    scenario = setting.scenario
    return compute(scenario, power, first_guess(scenario.population, scenario.plan, power, setting.dropout))


@pytest.mark.parametrize(
    ("population", "looks", "fields", "power", "published"),
    [
        (means(0, 4, sd=10), 10, {}, 0.8, 203.632673),
        (means(0, 4, sd=10), 1, {}, 0.8, 196.221993),
        (means(0, 0.3), 5, TWO_TO_ONE, 0.9, 537.495846),
        (means(0, 5, sd=12), 3, {}, 0.8, 183.15198),
        (rates(0.3, 0.2), 10, LOWER, 0.9, 805.140919),
        (rates(0.25, 0.4), 3, TWO_TO_ONE, 0.8, 325.921491),
    ],
)
def test_the_large_sample_size_is_rpacts(population, looks, fields, power, published):
    """From rpact 4.4.0. For rates, its inflation factor is applied to the size for unpooled variances."""
    found = computed(Setting("", population, 100, {"looks": looks, "futility": False}, fields), power)
    assert found.large_sample == approx(published, rel=1e-3)
    assert 0 < found.participants - published < 0.04 * published


@pytest.mark.parametrize(
    "setting",
    [
        Setting("small", means(0, 1, takes=["arm1=0.8"]), 100, {"looks": 4}, dropout=0.15),
        Setting("yes/no at 2:1", rates(0.2, 0.5), 100, {"looks": 3}, TWO_TO_ONE),
        Setting("margin", rates(0.1, 0.1), 100, {"looks": 2, "margin": -0.17}, LOWER),
        Setting(
            "adjusted", means(0, 0.55).changed(baseline={"score": {"explains": 0.5}}, drift=1.5), 100, {"looks": 3}
        ),
        pytest.param(Setting("event times", event_free(0.4, 0.7), 100, {"looks": 2}), marks=pytest.mark.slow),
    ],
    ids=lambda setting: setting.label,
)
def test_a_computed_size_has_its_power_in_simulation(setting):
    found = computed(setting, 0.8)
    (batch,) = simulate([setting._replace(participants=found.participants).scenario], 12_000, seed=1)
    assert 0.8 <= found.power.mean < 0.812
    assert batch.values["power"].mean() == approx(found.power.mean, abs=0.015)


def test_a_design_that_normal_theory_does_not_describe_is_not_computed():
    left_out = load_population("sick-refusers").with_effects([1.0])
    many_sites = means(0, 0.45).changed(baseline={"site": {"levels": [f"site {each}" for each in range(24)]}})
    for population, fields in (
        (means(0, 1, 1), {}),
        (left_out, {}),
        (many_sites, {}),
        (rates(0.05, 0.005), LOWER),
        (means(0, 0.5).changed(drift=4), {}),
        (means(0, 1), {"policy": "2sls-directed"}),
    ):
        assert computed(Setting("", population, 100, {}, fields), 0.8) is None


def test_the_command_gives_one_size_for_every_seed_and_says_what_its_saving_assumes(tmp_path):
    studies = [
        json.loads(design(*KNEE, "--delay", 150, "--seed", seed, "--replicates", 100, "--json")) for seed in (1, 2)
    ]
    first, second = ([each["sample_size"] for each in study["results"]] for study in studies)
    assert first == second
    assert first[0]["participants"] > first[1]["participants"] > 4 * (3.2415 * 19 / 6.8) ** 2 / 0.85
    assert studies[0]["design"]["plan"]["target_effect"] == 6.8
    assert [each["harm_boundary"] < -2.4 for each in studies[0]["results"][0]["looks"]] == [True] * 10

    for options, assumed in (([], "every outcome to be known at once"), (["--delay", 150], "150 more people")):
        text = " ".join(design(*KNEE, *options, "--replicates", 100).split())
        assert assumed in text.partition("On average this trial enrols")[2].partition("If no treatment works")[0]
        assert "Harm below z" in text and "1:1 throughout" in text


def test_an_adjusted_design_is_compared_with_an_adjusted_conventional_trial(tmp_path):
    population = means(0, 0.6).changed(baseline={"score": {"explains": 0.5}})
    (tmp_path / "people.json").write_text(population.file.model_dump_json())
    options = ["--population", tmp_path / "people.json", "--plan", "--looks", 3, "--replicates", 100]
    sizes = {each["label"]: each["participants"] for each in json.loads(design(*options, "--json"))["results"]}
    assert sizes["Conventional, adjusted"] < 0.6 * sizes["Conventional"]
    assert f"the same adjustment and no interim analysis, needs {sizes['Conventional, adjusted']} " in " ".join(
        design(*options).split()
    )


def test_a_study_gives_each_treatments_chance_of_crossing_the_harm_boundary():
    options = (
        "--mean a=0 --mean b=-1 --mean c=0 --sd 1 --takes b=0.8 --participants 150 --looks 3 --policy uniform --json"
    )
    result = json.loads(design(*options.split(), "--replicates", 3000))["results"][0]
    assert result["contrasts"][0]["harm"]["mean"] > 0.9
    assert result["null"]["harm"]["mean"] == approx(0.025, abs=0.008)


def known_curve(seed, replicates=4000):
    """80% power is at 785."""
    luck = np.random.default_rng(seed)
    return lambda size: (luck.random(replicates) < NormalDist().cdf(0.1 * math.sqrt(size) - 1.96)).astype(float)


def test_a_search_is_unbiased_knows_its_error_and_two_seeds_agree():
    found = [search(known_curve(seed), 0.8, start=(100, 700, 9000)[seed % 3], smallest=20) for seed in range(90)]
    sizes, errors = np.array([(each.participants, each.se) for each in found]).T
    assert sizes.mean() == approx(785.4, abs=2)
    assert sizes.std() == approx(errors.mean(), rel=0.25)
    assert np.abs(sizes[1:] / sizes[:-1] - 1).max() < 0.03


def test_a_search_says_when_no_size_is_enough_or_the_smallest_is():
    never, always = (search(lambda size, power=power: np.full(50, power), 0.8, 100, 20) for power in (0.0, 1.0))
    assert (never.participants, never.tried[-1].participants, always.participants) == (None, 1600, 20)
    assert search(lambda size: np.ones(20), 0.99, 100, 20).participants == 20


def test_a_search_does_not_give_its_limit_as_an_answer_that_lies_just_beyond():
    def slowly_rising(size):
        """80% power is at 1,808."""
        return (np.arange(4000) < 2000 + 160 * math.log(size)).astype(float)

    found = search(slowly_rising, 0.8, start=100, smallest=20)
    assert (found.participants, found.tried[-1].participants) == (None, 1600)


@pytest.mark.parametrize("replicates", [1, 3, 20])
def test_a_search_with_few_replicates_ends_and_says_how_rough_it_is(replicates):
    for seed in range(20):
        found = search(known_curve(seed, replicates), 0.8, 700, 20)
        assert found.se is None or found.se > 0.02 * found.participants
