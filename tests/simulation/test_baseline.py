"""Populations with a prognostic baseline, and what a study makes of them."""

import numpy as np
import pytest
from pytest import approx

from iabtrial.domain.design.spec import Design
from iabtrial.errors import InvalidInput
from iabtrial.reports.design_summary import study_summary
from iabtrial.simulation.engine.batches import simulate
from iabtrial.simulation.engine.scenario import Scenario
from iabtrial.simulation.populations import load_population
from iabtrial.simulation.populations.matching import design_fields
from iabtrial.simulation.study.run import Study

PROGNOSTIC = load_population("prognostic")


def having(population, **baseline):
    return population.changed(baseline=baseline)


def design(population, size, **fields):
    return Design(id="t", max_participants=size, **design_fields(population) | fields)


def test_each_variable_explains_its_share_and_is_independent_of_the_others():
    _, noise, baseline = PROGNOSTIC.sample(200_000, seed=0)
    stage, sex, score = baseline.T
    for levels, explains in ((stage.astype(int), 0.08), (sex.astype(int), 0.02)):
        means = np.bincount(levels, noise) / np.bincount(levels)
        assert means[levels].var() == approx(explains, abs=0.004)
    known = ~np.isnan(score)
    assert np.bincount(stage.astype(int)) / 200_000 == approx([0.2, 0.3, 0.5], abs=0.005)
    assert (known.mean(), score[known].mean(), score[known].std()) == approx((0.95, 50, 10), rel=0.005)
    assert np.corrcoef(score[known], noise[known])[0, 1] ** 2 == approx(0.2, abs=0.006)
    assert np.corrcoef(score[known], stage[known])[0, 1] == approx(0, abs=0.01)


@pytest.mark.parametrize(
    ("baseline", "cause"),
    [
        ({"sex": {"levels": ["f", "m"], "explains": 0.7}}, "110% of the noise"),
        ({"sex": {"levels": ["f", "m"], "shares": [0.5, 0.6]}}, "sum to 1"),
        ({"sex": {"levels": ["f", "m"], "sd": 1}}, "no mean, sd"),
        ({"sex": {"levels": ["f", "x"]}}, "In the trial, sex has the levels f, m"),
        ({"sex": {}}, "it is a number"),
        ({"sex": {"levels": ["f", "m"], "missing": 0.1}}, "cannot have it missing"),
    ],
)
def test_a_baseline_that_cannot_be_simulated_is_refused(baseline, cause):
    with pytest.raises(InvalidInput, match=cause):
        Scenario.of(
            Design(id="t", arms=["control", "drug"], strata={"sex": ["f", "m"]}), having(PROGNOSTIC, **baseline)
        )


def test_a_study_shows_what_adjustment_saves():
    trial = design(PROGNOSTIC, 300, plan={"looks": 4})
    document = Study(population=PROGNOSTIC, design=trial, participants=300, replicates=500, seed=1).run()
    planned, plain, usual_adjusted, usual = document.results
    assert [each.adjusted for each in document.results] == [True, False, True, False]
    assert planned.power.mean > plain.power.mean + 0.05
    assert usual_adjusted.power.mean > usual.power.mean + 0.05
    assert "adjustment saves" in study_summary(document).conclusion[2]


@pytest.mark.parametrize("plan", [None, {"looks": 2, "futility": False}])
def test_the_imbalance_of_simple_draws_is_binomial_and_minimisation_cuts_it(plan):
    population = having(PROGNOSTIC.with_effects([0]), sex={"levels": ["f", "m"]})

    def imbalance(balance):
        trial = design(population, 120, plan=plan, balance=balance, policy="uniform", burn_in=0)
        found = simulate([Scenario.of(trial, population)], 500, 1)[0].values
        return np.sqrt((found["imbalance"] ** 2).mean())

    assert imbalance("none") == approx(np.sqrt(np.mean([120, 60, 60]) / 4), rel=0.08)
    assert imbalance("minimisation") < 1.3


def test_thirty_sites_among_200_keep_the_error_rate():
    sites = {"levels": [f"site {index}" for index in range(30)], "explains": 0.3}
    marker = {"explains": 0.3, "skew": 2, "missing": 0.2}
    population = having(load_population("two-arm").with_effects([0]).changed(drift=2), site=sites, marker=marker)
    trial = design(population, 200, plan={"looks": 2})
    found = simulate([Scenario.of(trial, population)], 4000, 1)[0].values
    assert found["type_1_error"].mean() <= 0.03
    assert found["coverage"].mean() >= 0.94
