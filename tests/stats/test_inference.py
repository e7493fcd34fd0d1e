"""The intervals, against plain loops and against what they promise."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from iabtrial.stats import inference
from iabtrial.stats.inference.moments import instrument
from tests.results.trials import analysed, changed, from_rows, generate, leaves
from tests.stats import reference

weights = st.lists(st.just(0.0) | st.floats(1e-4, 1), min_size=2, max_size=8).filter(any)


def ends(interval):
    return [sign * np.inf if end is None else end for sign, end in zip((-1, 1), interval, strict=True)]


@given(weights)
def test_the_instrument_is_the_whitened_surprise_and_has_mean_zero(weights):
    p = np.array(weights) / sum(weights)
    arms = np.flatnonzero(p)
    w = instrument(arms, np.tile(p, (len(arms), 1)))
    assert w == approx(np.array([reference.instrument(arm, p) for arm in arms]), rel=1e-7, abs=1e-7)
    assert p[arms] @ w == approx(0, abs=1e-12)


def test_stored_features_do_not_depend_on_the_batch():
    data = generate(n=1100)
    together = inference.moment_features(data.assigned, data.probabilities)
    for t in (0, 7, 1023, 1024, 1099):
        alone = inference.moment_features(data.assigned[t : t + 1], data.probabilities[t : t + 1])
        assert (alone[0] == together[t]).all()


@pytest.mark.parametrize(
    "options",
    [
        {"effects": (0, 1)},
        {"effects": (0, 1), "compliance": 0.03},
        {"effects": (0, 0.5, 1), "drift": 2},
        {"effects": (0, 0.5, 1), "n": 4500},
        {"effects": (0, 1, 2, 0, -1)},
        {"probabilities": np.repeat([[0.3, 0.3, 0.4], [0.8, 0, 0.2]], 300, axis=0)},
        {"probabilities": np.repeat([[0.3, 0.3, 0.4], [0, 0.6, 0.4]], 300, axis=0)},
        {"probabilities": np.tile([0.6, 0.2, 0.2], (600, 1))},
    ],
    ids=["two arms", "weak", "drift", "long", "five arms", "closed arm", "closed control", "fixed ratio"],
)
def test_the_analysis_equals_plain_loops(options):
    data = generate(**options)
    analysis = analysed(data, planned_size=800)
    for field, taken in (("effect", data.received), ("adaptive_itt", data.assigned)):
        fit = reference.Fit(data.assigned, taken, data.outcome, data.probabilities)
        for arm, contrast in enumerate(analysis.contrasts, 1):
            ours, q = getattr(contrast, field), reference.anytime(len(taken), 800)
            assert ours.estimate == approx(fit.estimate(0, arm), rel=1e-7)
            assert ends(ours.interval) == approx(fit.guarded_interval(0, arm, reference.ONE_LOOK), rel=1e-7)
            assert ends(ours.anytime_interval) == approx(fit.guarded_interval(0, arm, q), rel=1e-7)


def test_replicates_added_in_blocks_equal_plain_loops_for_every_pair():
    trials = [generate((0, 1, 0, 2), 240, seed=seed, compliance=c) for seed, c in enumerate((0.9, 0.6, 0.05))]
    seen = np.random.default_rng(1).random((3, 240)) < 0.8
    names = ("assigned", "received", "outcome", "probabilities")
    arrays = [np.array([getattr(trial, name) for trial in trials]) for name in names]
    blocks = ([array[:, start : start + 80] for array in (*arrays, seen)] for start in (160, 0, 80))
    fit = inference.contrasts(sum(inference.block_moments(*block) for block in blocks))
    low, high = fit.interval(inference.anytime_quantile(fit.n, 500, 0.01))
    for r, kept in enumerate(seen):
        loops = reference.Fit(*(array[r, kept] for array in arrays))
        for p, pair in enumerate(zip(*inference.pairs(4), strict=True)):
            assert fit.estimate[r, p] == approx(loops.estimate(*pair), rel=1e-6)
            expected = loops.guarded_interval(*pair, reference.anytime(kept.sum(), 500, 0.01))
            assert (low[r, p], high[r, p]) == approx(expected, rel=1e-6)
    assert np.isfinite(low[0]).all() and np.isinf(low[2]).all()


def test_shared_probabilities_take_a_shortcut_to_the_same_sums():
    ratio = np.array([0.5, 0.2, 0.3])
    data = generate(n=50, probabilities=np.tile(ratio, (50, 1)))
    block = data.assigned[None], data.received[None], data.outcome[None]
    long_way = inference.block_moments(*block, data.probabilities[None])
    assert inference.block_moments(*block, ratio[None]) == approx(long_way)


def test_with_two_arms_the_ends_are_where_the_anderson_rubin_test_starts_to_reject():
    data = generate((0, 1), compliance=0.3, adaptive=False)
    z = data.assigned - data.assigned.mean()
    for effect in analysed(data).contrasts[0].effect.interval:
        untreated = data.outcome - effect * data.received
        scores = z * (untreated - untreated.mean())
        assert scores.sum() ** 2 / (scores**2).sum() == approx(reference.ONE_LOOK)


def test_a_small_arm_with_no_events_does_not_get_a_narrow_interval():
    data = from_rows([(0, 0, 0)] * 900 + [(0, 0, 1)] * 50 + [(1, 1, 0)] * 30)
    fit = reference.Fit(data.assigned, data.received, data.outcome, np.full((980, 2), 0.5))
    assert fit.interval(0, 1, reference.ONE_LOOK)[1] < 0  # Yet no event in 30 happens one time in five.
    interval = analysed(data).contrasts[0].effect.interval
    assert interval == approx(fit.guarded_interval(0, 1, reference.ONE_LOOK))
    assert interval[1] > 0


def test_drift_fools_the_textbook_estimates_but_not_the_valid_ones():
    rising = np.linspace(0.1, 0.9, 4000)
    data = generate((0, 0), 4000, drift=2, probabilities=np.column_stack([1 - rising, rising]))
    (contrast,) = analysed(data).contrasts
    for textbook in (contrast.tsls, contrast.itt):
        assert textbook.estimate > 8 * textbook.se
    for valid in (contrast.effect, contrast.adaptive_itt):
        assert -0.3 < valid.interval[0] < 0 < valid.interval[1] < 0.3


@pytest.mark.parametrize(("offset", "scale"), [(1e9, 1), (0, 1e-9), (0, 1e12), (-1e14, 1e6)])
def test_intervals_follow_the_outcome_s_units(offset, scale):
    data = generate()
    moved = analysed(changed(data, outcome=data.outcome * scale + offset))
    for ours, plain in zip(moved.contrasts, analysed(data).contrasts, strict=True):
        assert np.array(ours.effect.anytime_interval) / scale == approx(plain.effect.anytime_interval, abs=1e-6)
        assert ours.instrument_strength == approx(plain.instrument_strength)


def test_the_order_of_rows_and_of_active_arms_does_not_matter():
    data = generate()
    rows, swap = np.random.default_rng(0).permutation(600), np.array([0, 2, 1])
    other = changed(
        data,
        assigned=swap[data.assigned[rows]],
        received=swap[data.received[rows]],
        outcome=data.outcome[rows],
        probabilities=data.probabilities[rows][:, swap],
    )
    for ours, theirs in zip(analysed(data).contrasts, analysed(other).contrasts[::-1], strict=True):
        assert leaves(ours.model_dump(exclude={"arm"})) == approx(leaves(theirs.model_dump(exclude={"arm"})))


def test_certain_assignments_carry_no_weight():
    probabilities = np.repeat([[0.4, 0.6], [0.7, 0.3], [0, 1]], 200, axis=0)
    data = generate((0, 1), probabilities=probabilities)
    fit = reference.Fit(data.assigned[:400], data.received[:400], data.outcome[:400], probabilities[:400])
    effect = analysed(changed(data, outcome=data.outcome + 50 * (np.arange(600) >= 400))).contrasts[0].effect
    assert effect.anytime_interval == approx(fit.guarded_interval(0, 1, reference.anytime(400, 1000)))
