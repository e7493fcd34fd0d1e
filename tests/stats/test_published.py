"""Agreement with figures that other programs computed, or that papers printed."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from iabtrial.domain.design.plan import PlanSpec
from iabtrial.stats.balance import BalanceInput, PocockSimon
from tests.stats.published import PRINTED_BOUNDARIES, RPACT_DESIGNS
from tests.support.boundaries import boundaries


def our_boundaries(case):
    """A case may end before the final analysis."""
    spending = PlanSpec(spending=case.spending).plan(arms=2, size=1000, higher_is_better=True).spending
    return boundaries(spending, case.alpha, sorted({*case.fractions, 1}))[: len(case.fractions)]


def test_boundaries_agree_with_rpact():
    assert len(RPACT_DESIGNS) == 40
    for case in RPACT_DESIGNS:
        assert_allclose(our_boundaries(case), case.boundaries, atol=1e-4, err_msg=str(case))


@pytest.mark.parametrize("case", PRINTED_BOUNDARIES, ids=lambda case: case.spending)
def test_boundaries_agree_with_those_printed_by_gsdesign_ldbounds_and_rpact(case):
    assert_allclose(our_boundaries(case), case.boundaries, atol=case.tolerance)


@pytest.mark.parametrize(
    ("rule", "counts", "scores", "probabilities"),
    [
        # Pocock and Simon (1975), doi:10.2307/2529712, section 3.4, as the tests of smallerize 0.5.0 give it.
        (PocockSimon((2, 1, 1), 2 / 3), [[9, 10, 9], [9, 11, 9], [4, 5, 3]], [6, 10, 5], [1 / 6, 1 / 6, 2 / 3]),
        # The 15th participant in https://pmc.ncbi.nlm.nih.gov/articles/PMC6547231/table/t4-kja-19049
        (PocockSimon((1, 1, 1), 0.8), [[3, 5], [3, 3], [3, 3]], [3, 5], [0.8, 0.2]),
    ],
)
def test_pocock_and_simons_rule_agrees_with_worked_examples(rule, counts, scores, probabilities):
    """`counts` has, for each factor, how many in each arm share the new participant's level."""
    counts, arms = np.array([counts]), len(scores)
    turn = BalanceInput(1, np.ones(arms, bool), np.zeros(1), np.zeros(1))
    assert rule.scores(counts)[0].tolist() == scores
    assert_allclose(rule.odds(np.full((1, arms), 1 / arms), counts, turn).probabilities[0], probabilities)
