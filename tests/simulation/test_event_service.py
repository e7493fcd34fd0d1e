"""Given the same participants and draws, the service and the simulator run the same event-time trial."""

import json

import numpy as np
import pytest
from typer.testing import CliRunner

from iabtrial.cli import app
from iabtrial.domain.design.spec import Design
from iabtrial.simulation.events.volunteers import EventVolunteers
from iabtrial.simulation.planned.cohort import Cohort
from iabtrial.simulation.planned.enrolment import Enrolments
from iabtrial.simulation.planned.event_trials import EventTrials
from iabtrial.simulation.populations import load_population
from iabtrial.simulation.populations.event_times import UNIFORMS
from iabtrial.simulation.replay import Conditions, replay, simulation_design
from iabtrial.simulation.runner import Arrival
from iabtrial.simulation.scenarios import scenario
from iabtrial.stats.allocation import secret_from_seed, uniforms
from iabtrial.stats.plan import DECISIONS
from iabtrial.verification.verify import verify_trial

SIZE, SEED = 120, 11


def simulated(design, population):
    people, setting = population.sample(SIZE, SEED), scenario(Design(**design), population)
    arrivals = []
    for place in range(SIZE):
        numbers = np.array(uniforms(secret_from_seed(SEED), place + 1))
        person = people[place : place + 1]
        arrivals.append(Arrival(person, numbers[:1], numbers[1:], np.ones(1, bool), np.zeros(1, np.int64), None))
    courses = np.random.default_rng([SEED, 1]).random((UNIFORMS, 1, SIZE))
    return EventTrials(setting, Enrolments(setting, Cohort(setting, 1, arrivals)), courses)


@pytest.mark.parametrize(
    ("name", "follow_up"),
    [("crossing-hazards", {"lost_are_marked": False}), ("survival", {"measure": "event_free", "lost": 0.2})],
)
def test_the_same_arms_looks_and_decisions(sqlite_service, name, follow_up):
    population, client = load_population(name).with_follow_up(recruitment_rate=0.05, **follow_up), sqlite_service.client
    volunteers = EventVolunteers(population, SIZE, SEED)
    design = simulation_design(volunteers, {"plan": {"looks": 4}}, SEED) | {"stopping": {}}
    trial = client.create_trial(design).id
    result = replay(client, trial, volunteers, Conditions())
    looks, batched = result.analysis.plan.looks, simulated(design, population)

    assert len(looks) == len(batched.looks) > 1
    assert looks[0].outcomes < looks[0].enrolled < SIZE
    for look, taken in zip(looks, batched.looks, strict=True):
        assert (look.outcomes, look.enrolled) == (taken.outcomes[0], taken.enrolled[0])
        assert look.decision == DECISIONS[taken.look.decision[0]]
        assert look.boundary == pytest.approx(taken.look.boundary[0])
        assert [each.z for each in look.comparisons] == pytest.approx(taken.look.z[0].tolist())
    enrolled = looks[-1].enrolled
    arms = [each.arm for each in client.participants(trial)][:enrolled]
    assert arms == [population.arms[arm] for arm in batched.enrolments.arm[:enrolled, 0]]
    verify_trial(sqlite_service.database, trial)


def test_the_command_rehearses_a_trial_and_gives_its_duration():
    result = CliRunner().invoke(app, ["simulate", "--population", "survival", "--participants", "30", "--json"])
    document = json.loads(result.stdout)
    assert document["duration"] >= load_population("survival").horizon.time
    assert (document["policy"]["name"], sum(document["estimates"]["completed"])) == ("uniform", 30)
