"""What each rule decides. test_live.py follows them through the service."""

import numpy as np
import pytest

from iabtrial.stats import inference, stopping
from iabtrial.stats.safeguards import Basis
from tests.results.trials import analysed, generate
from tests.stats import reference

LOWER = {"outcome": {"higher_is_better": False}}
FUTILITY = {"stopping": {"superiority": False, "futility_margin": 0.5}}
EQUIVALENCE = {"stopping": {"superiority": False, "equivalence_margin": 0.5}}


@pytest.mark.parametrize(
    ("effects", "design", "rule", "arm"),
    [
        ((0, 0, 1), {}, "superiority", "high"),
        ((0, -1, -1), {}, "superiority", "control"),
        ((0, 1, 1), {}, None, None),
        ((0, 1, 1), {"closed": ["high"]}, "superiority", "low"),
        ((0, 0, 1), {"closed": ["high"]}, None, None),
        ((0, 0, -1), {"closed": ["control"]}, None, None),
        ((0, 1, 1), {"closed": ["low", "high"]}, None, None),
        ((0, -1, 1), LOWER, "superiority", "low"),
        ((0, 0, 1), {"stopping": {"superiority": False}}, None, None),
        ((0, 0, 1), {"stopping": {"min_outcomes": 3001}}, None, None),
        ((0, 0, 1), {"burn_in": 3001}, None, None),
        ((0, 0, -2), FUTILITY, "futility", None),
        ((0, 0, 0.5), FUTILITY, None, None),
        ((0, 0, 2), FUTILITY | {"closed": ["high"]}, "futility", None),
        ((0, 0, 2), FUTILITY | LOWER, "futility", None),
        ((0, 0, -2), FUTILITY | LOWER, None, None),
        ((0, 0, 0), EQUIVALENCE, "equivalence", None),
        ((0, 0, -2), EQUIVALENCE, None, None),
        ((0, 0.25, -0.25), EQUIVALENCE, None, None),
        ((0, -1, -1), {"stopping": {"futility_margin": 0}}, "superiority", "control"),
        ((0, 0, 0), {"max_participants": 3000}, "maximum_size", None),
        ((0, 0, 0), {"max_participants": 3001}, None, None),
        ((0, 0, 1), {"max_participants": 3000}, "superiority", "high"),
    ],
)
def test_the_recommendation(effects, design, rule, arm):
    found = analysed(generate(effects, 3000, compliance=0.9), **design).stopping
    assert (found.recommendation, found.rule, found.arm) == ("stop" if rule else "continue", rule, arm)


@pytest.mark.parametrize(("open_arms", "alpha"), [([True] * 3, 0.05 / 2), ([True, False, True], 0.05 / 3)])
def test_superiority_is_met_exactly_when_the_anytime_bound_passes_zero(open_arms, alpha):
    data = generate((0, -3, 0), 300, compliance=1)
    loops = reference.Fit(data.assigned, data.received, data.outcome, data.probabilities)
    bound = loops.guarded_interval(0, 2, reference.anytime(300, 400, alpha))[0]
    # Two replicates, in which an added effect leaves the bound just short of zero and just past it.
    outcomes = np.array([data.outcome + (gap - bound) * (data.received == 2) for gap in (-1e-5, 1e-5)])
    assigned, received, target = (np.array([x, x]) for x in (data.assigned, data.received, data.probabilities))
    fit = inference.contrasts(inference.block_moments(assigned, received, outcomes, target))
    basis = Basis(fit, inference.cell_sums(3, assigned, received, outcomes)[..., 0])
    met, winner = stopping.check_safely(
        stopping.StoppingRule(planned_size=400), [basis], assigned=300, open_arms=open_arms
    )
    assert (met.tolist(), winner.tolist()) == ([-1, 0], [-1, 2])
