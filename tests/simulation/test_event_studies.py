"""Adjustment, off-protocol participants and the safeguards in event-time studies, against normal theory.

The measure is the share event-free and nobody is censored, so each pseudo-value is the participant's own 0 or 1.
"""

from math import sqrt
from statistics import NormalDist

import pytest

from iabtrial.domain.design.spec import Design
from iabtrial.simulation.populations.event_times import EventPopulation
from iabtrial.simulation.populations.matching import design_fields
from iabtrial.simulation.study.run import Study

NORMAL = NormalDist()
COMPLIERS = [{"share": 1, "takes": ["usual", "new"]}]


def study(event_free, types, size, replicates, baseline=None, **design):
    follow_up = {"horizon": 12, "measure": "event_free", "recruitment_rate": 4}
    document = {"arms": ["usual", "new"], "event_free": [[share] for share in event_free], "types": types}
    population = EventPopulation("test", document | {"follow_up": follow_up, "baseline": baseline})
    trial = Design(id="t", **design_fields(population) | {"plan": {"looks": 1}} | design)
    return Study(population=population, design=trial, participants=size, replicates=replicates, seed=1).run()


def assert_near(figure, expected):
    assert abs(figure.mean - expected) <= 4 * figure.se


def test_adjustment_raises_power_by_what_the_covariate_explains():
    shares, explains, size = (0.42, 0.58), 0.8, 200
    document = study(shares, COMPLIERS, size, 1000, baseline={"score": {"explains": explains}})
    adjusted, unadjusted, *_ = document.results

    def power(variance):
        return NORMAL.cdf(0.16 / sqrt(4 * variance / size) - 1.96)

    variance = shares[0] * shares[1]
    # A normal score's covariance with a threshold on a correlated one is their correlation times the density there.
    explained = explains * NORMAL.pdf(NORMAL.inv_cdf(shares[0])) ** 2
    assert (adjusted.adjusted, unadjusted.adjusted) == (True, False)
    assert_near(unadjusted.power, power(variance))
    assert_near(adjusted.power, power(variance - explained))
    assert_near(adjusted.null.type_1_error, 0.025)


def sickest(**what_happens):
    """Nothing works, and 60% stay event-free: 76% of most people, and 12% of the sickest quarter."""
    return [{"share": 0.75, "takes": ["usual", "new"], "risk": -0.4}, {"share": 0.25, "risk": 1.2} | what_happens]


@pytest.mark.parametrize(("off_protocol", "bias"), [("exclude", 0.76 - 0.6), ("control", 0)])
def test_leaving_out_those_who_go_off_protocol_biases_the_estimate(off_protocol, bias):
    document = study((0.6, 0.6), sickest(takes=["usual", "off_protocol"]), 300, 200, off_protocol=off_protocol)
    assert_near(document.results[0].bias_at_stop, bias)
    assert "off_protocol" in [warning.code for warning in document.warnings]


def test_efficacy_must_hold_with_everyone_kept_in_which_cannot_help_if_their_outcomes_are_lost():
    plan = {"looks": 3}
    off_protocol = study((0.6, 0.6), sickest(takes=["usual", "off_protocol"]), 400, 400, plan=plan).results[0]
    lost = study((0.6, 0.6), sickest(takes=["usual", "new"], lost_in=["new"]), 400, 400, plan=plan).results[0]
    assert off_protocol.type_1_error.mean <= 0.025 + 3 * sqrt(0.025 * 0.975 / 400)
    se_of_the_biased_difference = sqrt(0.6 * 0.4 / 200 + 0.76 * 0.24 / 150)
    assert_near(lost.type_1_error, NORMAL.cdf(0.16 / se_of_the_biased_difference - 2))


@pytest.mark.parametrize(("takes", "power"), [(["usual", "new"], 1), (["new", "usual"], 0)])
def test_efficacy_is_never_shown_when_assignment_lowers_uptake(takes, power):
    result = study((0.2, 0.8), [{"share": 1, "takes": takes}], 120, 40, plan={"looks": 3}).results[0]
    assert result.power.mean == power
    assert_near(result.bias_at_stop, 0)
