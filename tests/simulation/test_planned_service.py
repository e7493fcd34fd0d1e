"""Given the same participants and draws, the service and the simulator take the same analyses."""

import numpy as np
import pytest

from iabtrial.domain.design.spec import Design
from iabtrial.simulation.engine.group_sequential import GroupSequentialTrials
from iabtrial.simulation.engine.scenario import Scenario
from iabtrial.simulation.engine.stages import Assignments
from iabtrial.simulation.populations import load_population
from iabtrial.simulation.rehearsal.run import Conditions, rehearsal_design, rehearse
from iabtrial.simulation.rehearsal.sources import FromPopulation
from iabtrial.stats.plan.look import DECISIONS
from iabtrial.verification.verify import verify_trial
from tests.simulation.same_people import rehearsed_arrivals

SIZE, SEED = 80, 11
DROPPING = {"looks": 4, "estimand": "itt", "drop_arms": True, "margin": -0.5}


def analysed_alike(service, population, document, *, size=SIZE, delay=0, dropout=0.0):
    """Run one trial both ways, check that they agree, and return the service's analyses."""
    client, source = service.client, FromPopulation(population, size, SEED)
    # The simulator notes futility and goes on, as the service does when it does not pause.
    design = rehearsal_design(source, document, SEED) | {"stopping": {}}
    trial = client.create_trial(design).id
    served = rehearse(client, trial, source, Conditions(delay=delay, dropout=dropout)).analysis
    looks = served.plan.looks

    scenario = Scenario.of(Design(**design), population, delay=delay, dropout=dropout)
    people = rehearsed_arrivals(scenario, SEED, strata=len(design.get("strata", ())))
    simulated = GroupSequentialTrials(scenario, Assignments(scenario, people))
    simulated.run()

    assert len(looks) == len(simulated.analyses) > 1
    for look, harm, analysis in zip(looks, served.harm.looks, simulated.analyses, strict=True):
        assert harm.crossed == [population.arms[arm + 1] for arm in np.flatnonzero(analysis.harmful[0])]
        verdicts = analysis.verdicts
        assert (look.outcomes, look.enrolled) == (analysis.outcomes[0], analysis.enrolled[0])
        assert look.decision == DECISIONS[verdicts.decision[0]]
        assert look.dropped == [population.arms[arm] for arm in np.flatnonzero(verdicts.drop[0])]
        assert look.withheld == [population.arms[arm + 1] for arm in np.flatnonzero(verdicts.withheld[0])]
        assert look.boundary == pytest.approx(verdicts.boundary[0])
        z = np.array([each.z for each in look.comparisons], float)
        assert z == pytest.approx(verdicts.z[0], nan_ok=True)
    enrolled = looks[-1].enrolled
    arms = [each.arm for each in client.participants(trial)][:enrolled]
    assert arms == [population.arms[arm] for arm in simulated.assignments.arm[0, :enrolled]]
    verify_trial(service.database, trial)
    return looks


@pytest.mark.parametrize(
    ("name", "document", "delay", "dropout"),
    [
        ("crossover", {"plan": {"looks": 4}}, 0, 0),
        ("full-compliance", {"plan": {"looks": 5, "margin": -0.7}}, 7, 0.1),
        ("prognostic", {"plan": {"looks": 8}}, 4, 0.1),
        ("sick-refusers", {"plan": {"looks": 4, "margin": -0.3}}, 3, 0.1),
        ("sick-dropouts", {"plan": {"looks": 4}}, 2, 0),
        ("binary", {"plan": {"looks": 3}, "outcome": {"higher_is_better": False}}, 3, 0),
        ("kallus-1", {"plan": DROPPING}, 2, 0),
        ("kallus-1", {"plan": DROPPING, "policy": "permuted-block"}, 2, 0),
    ],
)
def test_the_same_arms_analyses_and_decisions(sqlite_service, name, document, delay, dropout):
    looks = analysed_alike(sqlite_service, load_population(name), document, delay=delay, dropout=dropout)
    assert any(look.dropped for look in looks) == (document["plan"] is DROPPING)


@pytest.mark.parametrize(
    ("name", "follow_up"),
    [("crossing-hazards", {"lost_are_marked": False}), ("survival", {"measure": "event_free", "lost": 0.2})],
)
def test_the_same_with_event_times(sqlite_service, name, follow_up):
    population = load_population(name).with_follow_up(recruitment_rate=0.05, **follow_up)
    looks = analysed_alike(sqlite_service, population, {"plan": {"looks": 4}}, size=120)
    assert looks[0].outcomes < looks[0].enrolled < 120


def test_the_same_with_event_times_adjustment_and_people_off_protocol_or_lost(sqlite_service):
    types = [
        {"share": 0.45, "takes": ["control", "drug"], "risk": -1},
        {"share": 0.45, "takes": ["control", "off_protocol"], "risk": 1.2},
        {"share": 0.1, "takes": ["control", "drug"], "lost_in": ["control"]},
    ]
    baseline = {"stage": {"levels": ["II", "I"], "explains": 0.1}, "age": {"explains": 0.3, "missing": 0.1}}
    population = load_population("survival").changed(event_free=[[0.55], [0.55]], types=types, baseline=baseline)
    population = population.with_follow_up(recruitment_rate=0.05)
    plan = {"looks": 4}
    looks = analysed_alike(sqlite_service, population, {"plan": plan}, size=150)
    assert all(look.left_out for look in looks)
    assert any(look.withheld for look in looks)
