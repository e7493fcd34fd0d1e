"""Adjustment for baseline columns: outside numbers, thin data, files, and the warnings."""

import json
import logging
from dataclasses import replace

import numpy as np
import pytest
from linearmodels.iv import IV2SLS
from pytest import approx

from iabtrial.analysis import analyze
from iabtrial.domain.design.spec import Design
from iabtrial.errors import InvalidInput
from iabtrial.results.analysis import AnalysisSettings, analyze_data
from iabtrial.stats import inference
from iabtrial.stats.adjustment import Adjustment, predicting_arm
from iabtrial.stats.baseline import Column
from iabtrial.stats.inference.moments import instrument
from tests.results.trials import analysed, changed, columns, generate, leaves, warnings
from tests.shared import SHARED, needs_shared


def adjusted(data, *baseline):
    settings = AnalysisSettings.of(Design(id="test", arms=list(data.arms)))
    settings = replace(settings, adjust_for=tuple(column.name for column in baseline))
    analysis = analyze_data(replace(data, baseline=baseline), settings)
    json.dumps(analysis.model_dump(), allow_nan=False)
    return analysis


def figures(contrasts):
    return leaves([contrast.model_dump() for contrast in contrasts])


def prognostic(n=400, seed=1, **options):
    """A trial whose outcome depends on an age, often absent, and on a site."""
    rng = np.random.default_rng(seed)
    age, site = rng.normal(size=n), rng.integers(0, 8, n)
    data = generate(n=n, **options)
    data = changed(data, outcome=data.outcome + age + site / 3)
    age[rng.random(n) < 0.2] = np.nan
    return data, Column("age", age), Column.of_levels("site", map(str, site))


def regressors(age, site):
    absent = np.isnan(age.values)
    return np.column_stack([np.nan_to_num(age.values), absent, site.values[:, None] == np.unique(site.values)])


@needs_shared
@pytest.mark.parametrize("name", ["flu_encouragement_cov", "fox_debate_cov", "ist_heparin_cov"])
def test_a_real_trial_gives_its_adjusted_figures(name):
    expected = json.loads((SHARED / "references" / f"{name}.expected.json").read_text())
    for case in {"adjusted", "adjusted_all_covariates_missing_as_level"} & set(expected):
        theirs = expected[case]
        found = analyze(
            SHARED / "references" / f"{name}.csv", control=expected["control"], covariates=theirs["covariates"]
        )
        assert (found.n, found.adjustment.terms) == (theirs["n"], theirs["n_covariate_columns"])
        for contrasts, reference in ((found.contrasts, theirs), (found.unadjusted.contrasts, expected["unadjusted"])):
            for method in ("tsls", "itt"):
                ours = {c.arm: getattr(c, method).model_dump(include={"estimate", "se"}) for c in contrasts}
                assert leaves(ours) == approx(leaves(reference[f"{method}_contrast_vs_control"]), rel=1e-6, abs=0)
            assert [c.effect.estimate for c in contrasts] == approx([c.tsls.estimate for c in contrasts], rel=1e-9)


def test_every_estimate_agrees_with_linearmodels_under_adaptation():
    data, age, site = prognostic()
    found = adjusted(data, age, site)
    w = instrument(data.assigned, data.probabilities)[:, 1:]
    z, x = np.eye(3)[data.assigned][:, 1:], np.eye(3)[data.received][:, 1:]
    cases = {"effect": (x, w), "adaptive_itt": (z, w), "tsls": (x, z), "itt": (z, z), "as_treated": (x, x)}
    for name, (endogenous, instruments) in cases.items():
        fit = IV2SLS(data.outcome, regressors(age, site), endogenous, instruments).fit(debiased=False)
        ours = [getattr(contrast, name) for contrast in found.contrasts]
        assert [each.estimate for each in ours] == approx(fit.params.to_numpy()[-2:])
        if name in ("tsls", "itt", "as_treated"):
            assert [each.se for each in ours] == approx(fit.std_errors.to_numpy()[-2:])
    assert found.n == 400
    assert figures(found.unadjusted.contrasts) == figures(analysed(data).contrasts)


def test_the_ends_of_an_interval_solve_the_score_test_with_leverage():
    data, age, site = prognostic(n=120, effects=(0, 1), adaptive=False)
    hat = regressors(age, site) @ np.linalg.pinv(regressors(age, site))
    w = data.assigned - hat @ data.assigned
    for end in adjusted(data, age, site).contrasts[0].effect.interval:
        u = (np.eye(120) - hat) @ (data.outcome - end * data.received)
        variance = (w**2 * u**2 / (1 - np.diag(hat))).sum() * 119 / 120
        assert (w @ u) ** 2 / variance == approx(inference.one_look_quantile())


def test_columns_that_say_nothing_change_nothing():
    data = generate()
    probabilities, received = data.probabilities.copy(), data.received.copy()
    probabilities[:50], received[60:90] = np.eye(3)[data.assigned[:50]], 3
    data = changed(data, probabilities=probabilities, received=received)
    empty = [
        Column("same", np.full(600, 0.1)),
        Column.of_numbers("blank", [None] * 600),
        Column.of_levels("one", "a" * 600),
    ]
    assert figures(adjusted(data, *empty).contrasts) == approx(figures(analysed(data).contrasts))


def test_units_order_and_collinear_columns_change_nothing():
    data, age, site = prognostic()
    region = Column.of_levels("region", map(str, site.values // 4))
    again = adjusted(data, region, site, Column("tiny", age.values * 1e-12), Column("far", age.values * 64 + 1e6))
    assert figures(again.contrasts) == approx(figures(adjusted(data, age, site).contrasts))
    assert again.adjustment.terms == 9


def test_trials_side_by_side_get_what_each_gets_alone():
    trials = [prognostic(n=80, seed=seed) for seed in range(3)]
    included = np.arange(80) < np.array([[80], [30], [4]])
    stacked = [replace(trials[0][k], values=np.array([trial[k].values for trial in trials])) for k in (1, 2)]
    data = trials[0][0]
    outcome = np.array([trial[0].outcome for trial in trials])

    def ends(rows):
        adjustment = Adjustment([replace(each, values=each.values[rows]) for each in stacked], included[rows])
        fit = inference.adjusted_contrasts(
            adjustment, inference.indicators(3, data.assigned), data.assigned, outcome[rows]
        )
        return np.hstack([adjustment.used, *fit.interval(1.0)])

    assert ends(slice(3))[:, :2].tolist() == [[1, 1], [1, 0], [0, 0]]
    assert ends(slice(3)) == approx(np.vstack([ends([trial]) for trial in range(3)]))


def test_too_many_columns_leave_out_the_largest_with_a_warning():
    data, age, _ = prognostic()
    found = adjusted(data, Column.of_levels("ward", map(str, np.arange(400) // 2)), age)
    assert (found.adjustment.columns, found.adjustment.left_out) == (["age"], ["ward"])
    assert "“ward”" in warnings(found)["too_many_columns"]
    assert figures(found.contrasts) == approx(figures(adjusted(data, age).contrasts))


@pytest.mark.parametrize("n", [0, 1, 2, 4])
def test_a_few_participants_get_the_unadjusted_result(n):
    data, age, site = prognostic(n=n, adaptive=False)
    assert figures(adjusted(data, age, site).contrasts) == approx(figures(analysed(data).contrasts), abs=1e-6)


def test_a_copy_of_the_outcome_or_the_arm_gives_no_interval():
    data = generate((0, 1), adaptive=False)
    assert adjusted(data, Column("copy", data.outcome * 2)).contrasts[0].effect.interval == (None, None)
    contrast = adjusted(data, Column("copy", data.assigned * 1.0)).contrasts[0]
    assert contrast.effect.estimate is None
    assert "leave no comparison" in contrast.itt.reason


def test_a_ratio_that_differs_by_stratum_is_named_and_adjusted_away():
    rng = np.random.default_rng(0)
    stratum = rng.integers(0, 2, 1000)
    arm = (rng.random(1000) < 0.2 + 0.6 * stratum) * 1
    table = {"stratum": stratum, "age": rng.normal(size=1000), "code": arm + 5, "assigned": arm, "received": arm}
    table["outcome"] = 3 * stratum + rng.normal(size=1000)
    assert "from “stratum”," in warnings(analyze(table, control=0))["column_predicts_arm"]
    found = analyze(table, control=0, factors=["Stratum"])
    assert "column_predicts_arm" not in warnings(found)
    assert found.contrasts[0].effect.estimate == approx(0, abs=0.25)
    assert found.unadjusted.contrasts[0].effect.estimate > 1.5
    assert found.stopping.recommendation == "continue"


def test_unrelated_columns_are_seldom_named():
    rng = np.random.default_rng(0)
    unrelated = [Column("x", rng.lognormal(size=200)), Column.of_levels("site", map(str, rng.integers(0, 30, 200)))]
    alarms = [predicting_arm(unrelated, rng.random((1, 200)) < 0.25) for _ in range(1000)]
    assert sum(map(bool, alarms)) <= 6


def test_the_baseline_table_counts_everyone_not_in_error():
    data = generate((0, 1), n=5, adaptive=False)
    data = changed(data, assigned=[0, 0, 1, 1, 1], status=["complete"] * 4 + ["in_error"])
    baseline = (Column.of_numbers("age", [50, 60, 70, None, 99]), Column.of_levels("sex", ["m", None, "f", "f", "m"]))
    found = analysed(replace(data, baseline=baseline, baseline_corrections=2))
    age, sex = found.baseline
    assert (age.means, age.sds, age.absent) == ([55, 70], [approx(50**0.5), None], [0, 1])
    assert ([(each.level, each.counts) for each in sex.levels], sex.absent) == ([("f", [0, 2]), ("m", [1, 0])], [1, 0])
    assert "2 corrections" in warnings(found)["baseline_corrected"]
    assert found.unadjusted is None


def test_a_column_is_a_number_only_if_all_its_values_are(caplog):
    table = columns(generate(n=120)) | {"dose": ["1", "2,5", "4", "NA"] * 30, "typo": ["1", "2", "3", "4o"] * 30}
    assert analyze(table, covariates=["dose"]).adjustment.terms == 2
    assert analyze(table, covariates=["dose"], factors=["dose"]).adjustment.terms == 3
    with caplog.at_level(logging.INFO):
        assert analyze(table, covariates="typo").adjustment.terms == 3
    assert "'4o' is not a number" in caplog.text


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"covariates": ["age"]}, "no column 'age'"),
        ({"covariates": ["outcome"]}, "holds the outcome"),
        ({"factors": ["received"]}, "holds the treatment"),
        ({"covariates": [" "]}, "needs a name"),
        ({"covariates": ["x"], "design": {"plan": {}}}, "and for no others"),
        ({"design": {"plan": {}, "strata": {"sex": ["f", "m"]}}}, "no column 'sex'"),
        ({"design": {"plan": {}, "covariates": {"x": {"kind": "number"}}}}, "In 'x', 'old' is not a number"),
    ],
)
def test_a_column_that_cannot_be_adjusted_for_is_refused(options, cause):
    data = generate(n=20)
    if "design" in options:
        options = options | {"design": options["design"] | {"id": "t", "arms": list(data.arms), "max_participants": 99}}
    with pytest.raises(InvalidInput, match=cause):
        analyze(columns(data) | {"x": ["old"] * 20}, **options)
