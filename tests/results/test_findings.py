"""Reasons, diagnostics and warnings: each appears when it should, and not otherwise."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from iabtrial.reports import estimates
from iabtrial.stats.data import UNKNOWN
from tests.results.trials import analysed, changed, from_rows, generate, warnings


def diagnostics(analysis):
    return {finding.code: finding.message for finding in analysis.diagnostics}


@pytest.mark.parametrize("adaptive", [False, True])
def test_a_sound_trial_has_diagnostics_and_no_warnings(adaptive):
    analysis = analysed(generate(adaptive=adaptive))
    assert analysis.warnings == []
    assert analysis.adaptive == adaptive
    assert list(diagnostics(analysis)) == ["compliance", "instrument_strength", "completeness", "drift"]
    assert "no clear drift" in diagnostics(analysis)["drift"]


@pytest.mark.parametrize(
    ("rows", "reason"),
    [
        ([], "Nobody with an outcome took “control”"),
        ([(0, 0, np.nan), (1, 1, np.nan)], "Nobody with an outcome took “control”"),
        ([(0, 0, 1), (1, 0, 2)] * 9, "Nobody with an outcome took “low”"),
        ([(0, 0, 1), (0, 1, 2)] * 9, "Nobody assigned “low” has both"),
        ([(0, 0, 1), (0, 1, 2), (1, 0, 3), (1, 1, 5)] * 9, "singular"),
        ([(0, 0, 1), (0, 0, 2), (0, 1, 2)] * 7 + [(1, 0, 3), (1, 0, 1), (1, 1, 5)] * 333, "singular"),
    ],
)
def test_not_estimable_comes_with_its_reason(rows, reason):
    analysis = analysed(from_rows(rows))
    (contrast,) = analysis.contrasts
    assert contrast.effect.estimate is contrast.tsls.estimate is contrast.instrument_strength is None
    assert reason in contrast.effect.reason
    assert reason in warnings(analysis)["not_estimable"]
    assert analysis.stopping.recommendation == "continue"


def test_a_treatment_that_nobody_took_leaves_the_others_estimable():
    data = generate(compliance=1, adaptive=False)
    data = changed(data, received=np.where(data.received == 2, 0, data.received))
    low, high = analysed(data).contrasts
    means = [data.outcome[data.received == x].mean() for x in (0, 1)]
    assert low.effect.estimate == approx(means[1] - means[0])
    assert high.effect.reason == "Nobody with an outcome took “high”."
    assert high.itt.estimate is not None


def test_a_deterministic_policy_leaves_too_little():
    probabilities = np.vstack([np.full((10, 2), 0.5), np.eye(2)[np.arange(590) % 2]])
    analysis = analysed(generate((0, 3), probabilities=probabilities))
    (contrast,) = analysis.contrasts
    assert contrast.effect.estimate is contrast.adaptive_itt.estimate is None
    assert "without a floor" in contrast.effect.reason
    assert contrast.tsls.estimate is not None
    assert "590 of 600" in warnings(analysis)["deterministic_allocation"]
    assert analysis.stopping.recommendation == "continue"


def test_identical_outcomes_give_no_interval_and_no_stop():
    analysis = analysed(from_rows([(0, 0, 0), (1, 1, 0)] * 100), stopping={"equivalence_margin": 0.001})
    effect = analysis.contrasts[0].effect
    assert (effect.estimate, effect.interval) == (0, (None, None))
    assert warnings(analysis)["no_variation"] == effect.reason
    assert analysis.stopping.recommendation == "continue"


def test_a_perfect_fit_still_has_an_interval_of_some_width():
    low, high = analysed(from_rows([(0, 0, 0), (1, 1, 1)] * 100)).contrasts[0].effect.interval
    assert 0.9 < low < 0.99 and 1.01 < high < 1.1


@settings(max_examples=150)
@given(st.data(), st.integers(2, 4), st.booleans())
def test_any_small_trial_is_analysed_without_nan(draw, m, adaptive):
    outcomes = st.sampled_from([0, 1, np.nan, 1e15, -1e15, 1e-300, 0.1])
    rows = draw.draw(st.lists(st.tuples(st.integers(0, m - 1), st.integers(UNKNOWN, m), outcomes), max_size=12))
    data = from_rows(rows * draw.draw(st.sampled_from([1, 20])), m)
    if adaptive:
        rng = np.random.default_rng(len(rows))
        weights = rng.choice([0, 1e-12, 1], (len(data.assigned), m)) + 1e-3 * np.eye(m)[data.assigned]
        data = changed(data, probabilities=weights / weights.sum(axis=1, keepdims=True))
    analysis = analysed(data, stopping={"futility_margin": 0, "equivalence_margin": 1})
    for contrast in analysis.contrasts:
        assert "nan" not in str([row.cells(3) for row in estimates.rows(analysis, contrast)])
        if None not in contrast.effect.anytime_interval:
            (far_low, far_high), (low, high) = contrast.effect.anytime_interval, contrast.effect.interval
            assert far_low <= low <= contrast.effect.estimate <= high <= far_high
    assert " nan" not in analysis.model_dump_json()


def test_a_weak_instrument_warns_and_leaves_itt_bounded():
    analysis = analysed(generate((0, 1), compliance=0.01))
    (contrast,) = analysis.contrasts
    assert "“low”" in warnings(analysis)["weak_instrument"]
    assert contrast.effect.interval == (None, None)
    assert None not in contrast.adaptive_itt.interval
    assert f"{contrast.instrument_strength:.1f} in “low”" in diagnostics(analysis)["instrument_strength"]


def test_everyone_is_accounted_for_in_their_arm():
    extra = [
        ((0, 0, np.nan), "pending"),
        ((1, UNKNOWN, np.nan), "pending"),
        ((1, UNKNOWN, 5), "pending"),
        ((1, 1, np.nan), "missing"),
        ((0, 1, np.nan), "withdrawn"),
        ((0, 0, 4), "withdrawn"),
        ((1, 2, 6), "complete"),
        ((1, 1, 1e6), "in_error"),
    ]
    rows, status = zip(*[((0, 0, 1), "complete"), ((1, 1, 3), "complete")] * 2, *extra, strict=True)
    data = changed(from_rows(rows), status=status)
    analysis = analysed(data)
    names = ("assigned", "pending", "missing", "withdrawn", "with_outcome", "analysed", "in_error", "received")
    assert [[getattr(arm, name) for name in names] for arm in analysis.flow] == [
        [5, 1, 0, 1, 3, 3, 0, [4, 1, 0]],
        [6, 1, 1, 0, 4, 2, 1, [0, 3, 1]],
    ]
    assert analysis.n == 5
    assert analysis.contrasts[0].itt.estimate == approx((3 + 3 + 5 + 6) / 4 - (1 + 1 + 4) / 3)
    assert analysis.contrasts[0].effect.estimate == approx(3 - 2)
    assert "80.0% in “control”, 75.0% in “low”" in diagnostics(analysis)["compliance"]
    assert "pending: 1 of 5 in “control”, 1 of 6 in “low”" in diagnostics(analysis)["completeness"]
    found = warnings(analysis)
    for code, in_control in {
        "missing_outcomes": 1,
        "pending_outcomes": 1,
        "missing_treatments": 0,
        "off_protocol": 0,
    }.items():
        assert f"{in_control} of 5 in “control”, 1 of 6 in “low”" in found[code]

    as_control = analysed(data, off_protocol="control")
    assert as_control.n == 6
    assert as_control.contrasts[0].effect.estimate == approx((4 - 2) / (2 / 3))
    assert "off_protocol" not in warnings(as_control)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "allow for it"),
        ({"adaptive": False}, "biases every estimate"),
        ({"probabilities": np.full((600, 3), 1 / 3)}, "does not bias"),
    ],
)
def test_drift_is_measured_and_says_what_it_harms(options, words):
    data = generate(drift=1.5, **options)
    analysis = analysed(data)
    regressors = np.column_stack([np.arange(600) / 599, np.eye(3)[data.assigned]])
    assert analysis.drift.change == approx(np.linalg.lstsq(regressors, data.outcome)[0][0])
    assert words in warnings(analysis)["drift"]


def test_adaptive_data_without_its_probabilities_is_noticed():
    data = generate((0, 1), probabilities=np.repeat([[0.5, 0.5], [0.1, 0.9]], 300, axis=0))
    assert "probabilities_missing" not in warnings(analysed(data))
    rows = list(zip(data.assigned, data.received, data.outcome, strict=True))
    assert "p_<arm>" in warnings(analysed(from_rows(rows)))["probabilities_missing"]
    assert "probabilities_missing" not in warnings(analysed(from_rows(sorted(rows))))


def test_an_estimate_outside_the_outcome_s_range_is_flagged():
    # ITT is 0.5 and a fifth comply, so the effect on a yes/no outcome is 2.5.
    data = from_rows(([(0, 0, 0), (1, 0, 0)] * 5 + [(0, 0, 0), (1, 0, 1)] * 3 + [(0, 0, 0), (1, 1, 1)] * 2) * 20)
    analysis = analysed(data, outcome={"kind": "binary"})
    assert analysis.contrasts[0].effect.estimate == approx(2.5)
    assert "“low” outside the outcome's range, 0 to 1" in warnings(analysis)["out_of_range"]
    assert "out_of_range" not in warnings(analysed(data, outcome={"min": 0, "max": 10}))


def test_thin_data_is_flagged():
    assert "Only 60" in warnings(analysed(generate(n=60)))["small_sample"]
    rare_treatment = from_rows([(0, 0, 1), (0, 0, 2), (1, 0, 4)] * 50 + [(1, 1, 3)] * 9)
    assert "took “low”" in warnings(analysed(rare_treatment))["small_sample"]
    rare_events = from_rows([(0, 0, 0), (1, 1, 0)] * 200 + [(0, 0, 1)] * 20 + [(1, 1, 1)] * 9)
    assert "occurred under “low”," in warnings(analysed(rare_events))["few_events"]
    no_floor = generate((0, 1), probabilities=np.repeat([[0.5, 0.5], [0.01, 0.99]], 300, axis=0))
    assert "300 of 600" in warnings(analysed(no_floor))["small_probabilities"]


def test_kallus_s_first_example_misleads_and_is_flagged():
    """Treatment 1 is the best for compliers, but effects differ by type and arm 3 moves people to treatment 2."""
    compliers, others = [(0, 0, 1), (1, 1, -1), (2, 2, 0)], [(0, 0, -4), (1, 0, -4), (2, 1, 0)]
    analysis = analysed(from_rows((5 * compliers + 3 * others) * 50, m=3))
    assert analysis.stopping.arm == "high"
    assert "“low” was taken by 38% of those assigned “high”" in warnings(analysis)["crossover"]
