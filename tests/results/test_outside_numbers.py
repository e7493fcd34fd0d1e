"""Agreement with real trials' expected figures, and with linearmodels."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from linearmodels.iv import IV2SLS
from pytest import approx

from iabtrial.analysis import analyze
from iabtrial.reports import estimates
from tests.results.trials import analysed, changed, generate, leaves, warnings
from tests.shared import SHARED, needs_shared

TRIALS = "flu_encouragement ist_heparin lipid_cholestyramine new_haven_gotv star_kindergarten vitamin_a"


@cache
def real_trial(name):
    expected = json.loads((SHARED / "trials" / f"{name}.expected.json").read_text())
    lower = expected["direction"] == "lower_is_better"
    return analyze(SHARED / "trials" / f"{name}.csv", control=expected["control"], lower_is_better=lower), expected


@needs_shared
@pytest.mark.parametrize("name", TRIALS.split())
def test_a_real_trial_gives_its_expected_figures(name):
    analysis, expected = real_trial(name)
    assert analysis.n == expected["n"]
    assert sum(arm.missing for arm in analysis.flow) == expected["n_missing_outcome"]
    for method in ("tsls", "itt", "as_treated"):
        ours = {c.arm: getattr(c, method).model_dump(include={"estimate", "se"}) for c in analysis.contrasts}
        theirs = leaves(expected[f"{method}_contrast_vs_control"])
        assert leaves(ours) == approx(theirs, rel=1e-6, abs=0)
        assert leaves(ours) == approx(theirs, rel=0, abs=1e-6)
    for contrast in analysis.contrasts:
        assert contrast.effect.estimate == approx(contrast.tsls.estimate, rel=1e-9)
    assert ("weak_instrument" in warnings(analysis)) == (name == "star_kindergarten")


@needs_shared
def test_star_has_unbounded_intervals_but_a_bounded_itt():
    for contrast in real_trial("star_kindergarten")[0].contrasts:
        assert contrast.effect.interval == contrast.effect.anytime_interval == (None, None)
        assert None not in contrast.adaptive_itt.interval


@needs_shared
def test_only_as_treated_finds_a_benefit_of_heparin():
    analysis, _ = real_trial("ist_heparin")
    (medium,) = (contrast for contrast in analysis.contrasts if contrast.arm == "medium_dose")
    assert medium.as_treated.estimate + 1.96 * medium.as_treated.se < 0
    assert medium.effect.interval[0] < 0 < medium.effect.interval[1]
    assert analysis.stopping.recommendation == "continue"
    manual = (Path(__file__).parents[2] / "docs" / "statistics.md").read_text(encoding="utf-8")
    for row in (*estimates.rows(analysis, medium), *estimates.textbook_rows(analysis, medium)):
        estimate, interval, *_ = row.cells(estimates.precision(analysis))
        assert row.label.startswith("Textbook") or f"| {row.label} | {estimate} | {interval} |" in manual


@pytest.mark.parametrize("offset", [0, 1e9, -1e9])
@pytest.mark.parametrize("effects", [(0, 1), (0, 0.5, -1), (0, 1, 2, 0, -1)])
@pytest.mark.parametrize("adaptive", [False, True])
def test_textbook_figures_agree_with_linearmodels(effects, offset, adaptive):
    data = generate(effects, 1500, adaptive=adaptive)
    outcome = data.outcome * (1 + 0.5 * data.received) + offset
    contrasts = analysed(changed(data, outcome=outcome)).contrasts
    dummies, constant = np.eye(len(effects))[:, 1:], np.ones((len(outcome), 1))
    z, x = dummies[data.assigned], dummies[data.received]

    # Taking the offset away again is exact. Left in, it costs linearmodels some of its own digits.
    for y, tolerance in ((outcome - offset, 1e-9), (outcome, 1e-4 if offset else 1e-9)):
        models = {
            "tsls": IV2SLS(y, constant, x, z),
            "itt": IV2SLS(y, np.hstack([constant, z]), None, None),
            "as_treated": IV2SLS(y, np.hstack([constant, x]), None, None),
        }
        for method, model in models.items():
            fit = model.fit(cov_type="robust", debiased=False)
            ours = [getattr(contrast, method) for contrast in contrasts]
            assert [each.estimate for each in ours] == approx(fit.params.to_numpy()[1:], abs=tolerance)
            assert [each.se for each in ours] == approx(fit.std_errors.to_numpy()[1:], abs=tolerance)
