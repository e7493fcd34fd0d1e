"""Populations, their files and the four regrets, against the paper and against brute force."""

import json
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from iabtrial.errors import InvalidInput
from iabtrial.simulation.populations import POPULATION_NAMES, load_population
from iabtrial.simulation.populations.numbers import NumberPopulation
from iabtrial.simulation.populations.regret import regret_rates
from tests.shared import SHARED, needs_shared

MEANS = st.floats(-5, 5).map(lambda value: round(value, 3))


def population(takes, shares, means):
    arms = [str(arm) for arm in range(len(means[0]))]
    types = [
        {"share": share / sum(shares), "takes": [arms[x] for x in row], "means": list(level)}
        for row, share, level in zip(takes, shares, means, strict=True)
    ]
    return NumberPopulation("test", {"arms": arms, "noise": {"kind": "normal", "sd": 1}, "types": types})


@given(st.lists(MEANS, min_size=2, max_size=6), st.booleans())
def test_theorem_2_with_only_compliers_the_four_regrets_are_one(means, higher):
    rates = regret_rates(population([range(len(means))], [1], [means]), higher)
    gaps = np.abs(np.array(means) - (max if higher else min)(means))
    assert_allclose(rates, np.tile(gaps[:, None], 4), atol=1e-12)


@given(st.tuples(*[st.integers(1, 9)] * 3), st.tuples(*[st.tuples(MEANS, MEANS)] * 3))
def test_theorem_5_with_two_arms_and_no_defiers_itt_regret_is_compliers_regret(shares, means):
    rates = regret_rates(population([(0, 1), (0, 0), (1, 1)], shares, means))
    assert_allclose(rates[:, 0], rates[:, 3], atol=1e-12)


def test_theorem_5_needs_its_assumption():
    rates = regret_rates(population([(0, 1), (1, 0)], [1, 3], [(0, 1), (0, 1)]))
    assert_allclose(rates[:, [0, 3]], [[0, 0.25], [0.5, 0]])


@given(st.tuples(MEANS, MEANS, MEANS), st.data())
def test_theorem_6_with_homogeneous_effects_arm_means_are_p_times_treatment_means(effects, data):
    takes = data.draw(st.lists(st.sampled_from(list(product(range(3), repeat=3))), min_size=1, max_size=6))
    shares = np.array([data.draw(st.integers(1, 9)) for _ in takes])
    means = np.array([data.draw(MEANS) for _ in takes])[:, None] + effects
    people = population(takes, shares.tolist(), means.tolist())
    assert people.homogeneous
    assert_allclose(people.itt_means, people.compliance @ (shares @ means / shares.sum()), atol=1e-12)


def test_example_1_has_the_papers_means_and_regrets():
    example = load_population("kallus-1")
    assert_allclose(example.itt_means, [-7 / 8, -17 / 8, 0])
    assert_allclose(regret_rates(example)[2], [0, -5 / 8, 5 / 8, 5 / 8])


def test_example_2_with_its_misprint_corrected_has_the_papers_means():
    example = load_population("kallus-2")
    assert example.shares @ example.compliers == pytest.approx(0.1)
    assert_allclose(example.itt_means, [1.45, 1.49, 1.49, 1.49, 1.18], atol=1e-6)
    assert np.linalg.svd(example.compliance)[1][-1] == pytest.approx(0.2509, abs=5e-5)


@pytest.mark.parametrize("name", POPULATION_NAMES)
def test_sampled_participants_have_the_stated_compliance_means_and_regret(name):
    source, n = load_population(name), 40_000
    types, noise, _ = source.sample(n, seed=0)
    courses = [source.respond(types, noise, arm)[:2] for arm in range(len(source.arms))]
    taken, outcomes = map(np.array, zip(*courses, strict=True))
    error = 4.5 / np.sqrt(n)
    assert_allclose([np.bincount(row, minlength=len(taken)) / n for row in taken], source.compliance, atol=error / 2)
    assert_allclose(outcomes.mean(1), source.itt_means, atol=error * outcomes.std())
    lost = (outcomes[source.best().argmax()] - outcomes) * source.compliers[types]
    assert_allclose(lost.mean(1), regret_rates(source)[:, 3], atol=error * lost.std(1).max() + 1e-12)


def test_drift_adds_its_share_to_each_participant():
    still = load_population("two-arm")
    outcomes = [each.respond(*each.sample(4, seed=0)[:2], 0).outcome for each in (still, still.changed(drift=2))]
    assert_allclose(outcomes[1] - outcomes[0], [0.5, 1, 1.5, 2])


@needs_shared
def test_the_reference_populations_are_built_in_unchanged():
    paths = list((SHARED / "populations").glob("*.json"))
    assert paths
    for path in paths:
        assert load_population(path.stem).file.types == load_population(path).file.types


@pytest.mark.parametrize(
    ("place", "value", "words"),
    [
        (("types", 0, "share"), 0.3, "shares sum to 0.95"),
        (("types", 0, "share"), -1, "types.0.share"),
        (("types", 1, "takes", 2), "placebo", r"types.1.takes.2.*placebo.*control.*low.*high"),
        (("types", 2, "means", 1), 1.2, "types.2.means.1.*probability"),
        (("types", 2, "means", 1), "high", "types.2.means.1"),
        (("types", 2, "means", 1), float("nan"), "types.2.means.1|NaN"),
        (("types", 1, "means"), [0.5], "types.1.means.*3 arms"),
        (("types", 1, "noise_quantiles"), [0.5, 0.5], "types.1.noise_quantiles"),
        (("types",), [], "types"),
        (("drift",), 0.1, "types.0.means.2.*after a drift"),
        (("arms",), ["a", "A", "b"], "arms"),
        (("noise",), {"kind": "normal"}, "noise.*needs sd"),
        (("noise",), {"kind": "cauchy"}, "noise.kind"),
        (("dirft",), 1, "dirft"),
    ],
)
def test_a_bad_file_gets_a_message_that_names_the_place(tmp_path, place, value, words):
    part = document = load_population("binary").file.model_dump(mode="json")
    for key in place[:-1]:
        part = part[key]
    part[place[-1]] = value
    (tmp_path / "mine.json").write_text(json.dumps(document))
    with pytest.raises(InvalidInput, match=f"mine.json.*({words})"):
        load_population(tmp_path / "mine.json")


def test_an_unknown_name_lists_the_built_ins():
    with pytest.raises(InvalidInput, match="kallus-2"):
        load_population("kallus-3")
