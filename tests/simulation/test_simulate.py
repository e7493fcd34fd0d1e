import json
import re

import httpx
import pytest

from iabtrial.domain.design.spec import Design
from iabtrial.errors import InvalidInput
from iabtrial.simulation.engine.one_by_one import assign_one_by_one
from iabtrial.simulation.engine.scenario import Scenario
from iabtrial.simulation.populations import load_population
from iabtrial.simulation.rehearsal.run import Conditions, participant_id, rehearsal_design, rehearse
from iabtrial.simulation.rehearsal.sources import FromPopulation
from iabtrial.stats.policies import POLICIES
from iabtrial.verification.verify import verify_trial
from tests.shared import SHARED, needs_shared
from tests.simulation.same_people import rehearsed_arrivals
from tests.support.processes import ADMIN_TOKEN, Server, iabtrial
from tests.support.service import bearer

UNPLANNED = [policy.name for policy in POLICIES if not policy.follows_looks]
CASES = [
    *[("crossover", {"policy": name, "burn_in": 0, "min_probability": 0}, 0) for name in UNPLANNED],
    ("kallus-2", {"burn_in": 12, "update_every": 7}, 5),
    ("binary", {"burn_in": 6, "outcome": {"higher_is_better": False}}, 3),
]


@pytest.mark.parametrize(("name", "document", "delay"), CASES)
def test_the_service_and_the_batched_simulator_assign_the_same_arms(sqlite_service, name, document, delay):
    n, seed, population, client = 60, 11, load_population(name), sqlite_service.client
    source = FromPopulation(population, n, seed)
    design = rehearsal_design(source, document, seed)
    trial = client.create_trial(design).id
    rehearse(client, trial, source, Conditions(delay=delay))
    scenario = Scenario.of(Design(**design), population, delay=delay)
    steps = assign_one_by_one(scenario, 1, [rehearsed_arrivals(scenario, seed)])
    batched = [population.arms[step.arm.item()] for step in steps]
    assert [each.arm for each in client.participants(trial)] == batched
    assert verify_trial(sqlite_service.database, trial).assignments == n


@pytest.mark.slow
def test_it_starts_its_own_service_and_repeats_under_a_seed(tmp_path):
    arguments = ["--population", "kallus-1", "--policy", "ucb-itt", "--participants", 40, "--seed", 4, "--json"]
    first, second = (json.loads(iabtrial("simulate", *arguments, cwd=tmp_path).stdout) for _ in range(2))
    assert first | {"trial_id": ""} == second | {"trial_id": ""}
    # Example 1's mean outcomes by arm assigned are -7/8, -17/8 and 0.
    assigned = first["estimates"]["assigned"]
    assert first["itt_regret"] == pytest.approx(7 / 8 * assigned[0] + 17 / 8 * assigned[1])
    assert list(tmp_path.iterdir()) == []


@pytest.mark.slow
def test_it_rehearses_a_design_with_sites_strata_delay_and_dropout(service, tmp_path):
    design = {
        "id": "real",
        "arms": ["a", "b"],
        "sites": ["N", "S"],
        "strata": {"sex": ["f", "m"]},
        "max_participants": 50,
    }
    (tmp_path / "trial.json").write_text(json.dumps(design))
    options = ["--participants", 60, "--sites", 4, "--delay", 9, "--dropout", 0.3, "--trial", tmp_path / "trial.json"]
    result = iabtrial("simulate", "--population", "two-arm", "--url", service.url, "--token", ADMIN_TOKEN, *options)
    assert "Compliers' regret" in result.stdout and "ended early" in result.stdout
    trial = re.search(r"Simulated trial (\S+): 50 participants", result.stdout)[1]
    assert {each.status for each in service.client.participants(trial)} == {"complete", "missing"}
    assert (service.client.trial(trial).mode, trial != "real") == ("simulation", True)


def test_it_refuses_a_live_trial(sqlite_service):
    trial = sqlite_service.new_trial()
    target = ["--url", sqlite_service.url, "--token", ADMIN_TOKEN, "--trial-id", trial]
    result = iabtrial("simulate", "--population", "refused", "--policy", "uniform", *target)
    assert result.returncode == 1
    assert "live trial" in result.stderr
    assert sqlite_service.client.trial(trial).enrolled == 0


def test_a_bad_arm_name_in_a_file_gets_one_clear_message(tmp_path):
    (tmp_path / "trial.csv").write_text('assigned,received,outcome\ncontrol,control,1\n"a\tb",control,2\n')
    result = iabtrial("simulate", "--population", tmp_path / "trial.csv")
    assert result.returncode == 1
    assert result.stderr.endswith("Error: arms.1: This must not contain the invisible character U+0009.\n")


@needs_shared
def test_a_real_trial_defines_only_itt_regret():
    expected = json.loads((SHARED / "trials/ist_heparin.expected.json").read_text())
    arguments = ["--population", SHARED / "trials/ist_heparin.csv", "--control", "no_heparin", "--lower-is-better"]
    document = json.loads(iabtrial("simulate", *arguments, "--participants", 60, "--json").stdout)
    means, estimates = expected["mean_outcome_by_assigned"], document["estimates"]
    costs = [
        n * (means[arm] - min(means.values())) for arm, n in zip(estimates["arms"], estimates["assigned"], strict=True)
    ]
    assert document["itt_regret"] == pytest.approx(sum(costs))
    assert (
        document["compliers_regret"] is document["latent_class_regret"] is document["static_treatment_regret"] is None
    )
    assert "Only ITT regret" in document["notes"][0]
    assert document["true_effects"]["low_dose"] == pytest.approx(
        expected["tsls_contrast_vs_control"]["low_dose"]["estimate"]
    )


@pytest.mark.slow
def test_the_demo_needs_no_configuration_and_keeps_serving(tmp_path):
    with Server(None, "--demo", cwd=tmp_path, admin_token=None) as server:
        token = server.read_until("Token:").split()[-1]
        estimates = httpx.get(f"{server.url}/trials/demo/estimates", headers=bearer(token)).json()
        assert sum(estimates["assigned"]) > 100
        assert "Compliers' regret" in server.output
        plan = httpx.get(f"{server.url}/trials/demo/analysis", headers=bearer(token)).json()["plan"]
        assert (plan["decision"], plan["winner"]) == ("efficacy", "high")
        page = httpx.get(f"{server.url}/docs").text
        assets = re.findall(r'(?:src|href)="([^"]+)"', page)
        assert len(assets) >= 2
        assert all(httpx.get(server.url + asset).status_code == 200 for asset in assets)
    assert (tmp_path / "iabtrial.db").stat().st_mode & 0o077 == 0


def test_simulated_ids_have_the_trials_form_until_it_runs_out():
    assert [participant_id(number, "L@-#") for number in (1, 9, 10, 259)] == ["LA-1", "LA-9", "LB-0", "LZ-9"]
    with pytest.raises(InvalidInput, match="too few IDs for 260"):
        participant_id(260, "L@-#")
