"""Given the same participants and draws, the service and the simulator take the same looks."""

import numpy as np
import pytest

from iabtrial.domain.design.spec import Design
from iabtrial.simulation.planned.cohort import Cohort
from iabtrial.simulation.planned.enrolment import Enrolments
from iabtrial.simulation.planned.trials import PlannedTrials
from iabtrial.simulation.populations import load_population
from iabtrial.simulation.replay import Conditions, replay, simulation_design
from iabtrial.simulation.runner import Arrival
from iabtrial.simulation.scenarios import scenario
from iabtrial.simulation.volunteers import Synthetic
from iabtrial.stats.allocation import secret_from_seed, uniforms
from iabtrial.stats.plan import DECISIONS
from iabtrial.verification.verify import verify_trial

SIZE, SEED = 80, 11
DROPPING = {"looks": 4, "estimand": "itt", "drop_arms": True, "margin": -0.5}


def simulated(design, population, conditions):
    people = population.sample(SIZE, SEED)
    seen = (
        np.random.default_rng([conditions.seed, 1]).random((SIZE, 2 + len(design.get("strata", ()))))[:, 0]
        >= conditions.dropout
    )
    setting = scenario(Design(**design), population, delay=conditions.delay, dropout=conditions.dropout)
    baseline = None
    if population.baseline:
        drawn = population.sample_facts(list(population.baseline.values()), SIZE, SEED)
        baseline = drawn[:, [list(population.baseline.values()).index(fact) for fact in setting.facts]]
    arrivals = []
    for place in range(SIZE):
        numbers = np.array(uniforms(secret_from_seed(SEED), place + 1))
        one = slice(place, place + 1)
        facts = None if baseline is None else baseline[one]
        arrivals.append(Arrival(people[one], numbers[:1], numbers[1:], seen[one], np.zeros(1, np.int64), facts))
    return PlannedTrials(setting, Enrolments(setting, Cohort(setting, 1, arrivals)))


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
def test_the_same_arms_looks_and_decisions(sqlite_service, name, document, delay, dropout):
    population, client = load_population(name), sqlite_service.client
    volunteers, conditions = Synthetic(population, SIZE, SEED), Conditions(delay=delay, dropout=dropout)
    # The simulator notes futility and goes on, as the service does when it does not pause.
    design = simulation_design(volunteers, document, SEED) | {"stopping": {}}
    trial = client.create_trial(design).id
    looks = replay(client, trial, volunteers, conditions).analysis.plan.looks
    batched = simulated(design, population, conditions)

    assert len(looks) == len(batched.looks) > 1
    for look, taken in zip(looks, batched.looks, strict=True):
        assert (look.outcomes, look.enrolled) == (taken.outcomes[0], taken.enrolled[0])
        assert look.decision == DECISIONS[taken.look.decision[0]]
        assert look.dropped == [population.arms[arm] for arm in np.flatnonzero(taken.look.drop[0])]
        assert look.boundary == pytest.approx(taken.look.boundary[0])
        z = np.array([each.z for each in look.comparisons], float)
        assert z == pytest.approx(taken.look.z[0], nan_ok=True)
    assert any(look.dropped for look in looks) == (document["plan"] is DROPPING)
    enrolled = looks[-1].enrolled
    arms = [each.arm for each in client.participants(trial)][:enrolled]
    assert arms == [population.arms[arm] for arm in batched.enrolments.arm[:enrolled, 0]]
    verify_trial(sqlite_service.database, trial)
