"""Balanced draws in the service."""

import io
import random
from collections import defaultdict

import numpy as np
import pytest

from iabtrial.domain.design.spec import Design
from iabtrial.errors import VerificationFailed
from iabtrial.simulation.engine.arrivals import arrivals
from iabtrial.simulation.engine.one_by_one import assign_one_by_one
from iabtrial.simulation.engine.scenario import Scenario
from iabtrial.simulation.populations import load_population
from iabtrial.simulation.study.candidates import variant
from iabtrial.verification.verify import verify_trial
from tests.support.forging import archive_tables, verify_tables
from tests.support.service import refused

ARMS = ["control", "low", "high"]
FACTORS = {"sites": ["north", "south"], "strata": {"sex": ["f", "m"], "age": ["young", "mid", "old"]}}


def enrol_at_random(service, trial, count, start=0):
    for number in range(start, start + count):
        luck = random.Random(number)
        strata = {factor: luck.choice(levels) for factor, levels in FACTORS["strata"].items()}
        arm = service.client.assign(trial, f"P{number}", site=luck.choice(FACTORS["sites"]), strata=strata).arm
        service.client.record(trial, f"P{number}", treatment=arm, outcome=ARMS.index(arm) + luck.random())


def draws(service, trial):
    return [entry.data for entry in service.client.audit(trial) if entry.kind == "assigned"]


@pytest.mark.parametrize(
    ("policy", "by_site"), [("2sls-directed", {}), ("permuted-block:ratio=3:1:1", {"stratify_by_site": False})]
)
def test_each_draw_leans_against_the_excess_of_all_earlier_draws(service, policy, by_site):
    trial = service.new_trial(policy=policy, balance="minimisation", burn_in=6, **FACTORS, **by_site)
    enrol_at_random(service, trial, 12)
    service.client.mark_in_error(trial, "P3", "Not eligible")
    service.client.amend(trial, {"policy": "permuted-block:ratio=1:1:2"}, "Version 2")
    enrol_at_random(service, trial, 8, start=12)

    excess = defaultdict(lambda: np.zeros(3))
    for draw in draws(service, trial):
        groups = ["all", *draw["strata"].values(), *([] if by_site else [draw["site"]])]
        target = np.array(draw["target"])
        leaning = np.maximum(target - 0.1 * sum(excess[group] for group in groups), 0)
        assert draw["probabilities"] == pytest.approx(0.2 * target + 0.8 * leaning / leaning.sum())
        for group in groups:
            excess[group] += np.eye(3)[ARMS.index(draw["arm"])] - target
    verify_trial(service.database, trial)


def test_pocock_simon_weighs_each_factor_by_its_name(sqlite_service):
    balance = {"name": "pocock-simon", "probability": 0.7, "weights": {"sex": 3}, "site_weight": 2}
    trial = sqlite_service.new_trial(policy="uniform", balance=balance, **FACTORS)
    assert sqlite_service.client.trial(trial).balance == balance | {"weights": {"sex": 3, "age": 1}}
    enrol_at_random(sqlite_service, trial, 25)

    counts = defaultdict(lambda: np.zeros(3))
    for draw in draws(sqlite_service, trial):
        weights = {draw["strata"]["sex"]: 3, draw["strata"]["age"]: 1, draw["site"]: 2}
        scores = np.array([sum(w * np.ptp(counts[level] + one) for level, w in weights.items()) for one in np.eye(3)])
        best = scores == scores.min()
        assert draw["probabilities"] == pytest.approx(0.15 + 0.55 * best / best.sum())
        for level in weights:
            counts[level][ARMS.index(draw["arm"])] += 1
    verify_trial(sqlite_service.database, trial)


def test_with_no_balance_even_the_burn_in_is_drawn_from_the_target(sqlite_service):
    trial = sqlite_service.new_trial(policy="permuted-block:ratio=2:1:1", balance="none", **FACTORS)
    enrol_at_random(sqlite_service, trial, 4)
    assert [draw["probabilities"] for draw in draws(sqlite_service, trial)] == [[0.5, 0.25, 0.25]] * 4


def test_someone_with_no_site_is_balanced_in_the_whole_trial_only(sqlite_service):
    trial = sqlite_service.new_trial(["a", "b"], balance="minimisation", stratify_by_site=True)
    for name in "xy":
        sqlite_service.client.assign(trial, name)
    assert sorted(draws(sqlite_service, trial)[1]["probabilities"]) == pytest.approx([0.46, 0.54])
    assert sqlite_service.client.estimates(trial).probabilities == [0.5, 0.5]


def test_verify_rebuilds_the_rows(sqlite_service):
    trial = sqlite_service.new_trial(balance="minimisation", **FACTORS)
    enrol_at_random(sqlite_service, trial, 20)
    sqlite_service.client.close_trial(trial, "Done")
    tables = archive_tables(io.BytesIO(sqlite_service.client.archive(trial)))
    assert len(tables["blocks"]) == 1 + 2 + 2 + 3
    verify_tables(tables)
    for places in ("[0.5,-0.5,0.0]", "[0.0]", '["a","b","c"]', "7"):
        tables["blocks"][0]["places"] = places
        with pytest.raises(VerificationFailed, match="The blocks row"):
            verify_tables(tables)


@pytest.mark.parametrize(
    ("balance", "policy", "cause"),
    [
        ("urn", "uniform", "minimisation"),
        ("pocock-simon", "2sls-directed", "fixed, equal ratio"),
        ("pocock-simon", "permuted-block:ratio=2:1:1", "fixed, equal ratio"),
        ({"name": "pocock-simon", "probability": 1}, "uniform", "less than 1"),
        ({"name": "pocock-simon", "probability": 0.3}, "uniform", "above 1/3"),
        ({"name": "pocock-simon", "weights": {"height": 2}}, "uniform", "'height' is not a stratum factor"),
        ({"name": "pocock-simon", "site_weight": 2}, "uniform", "stratify_by_site"),
        ({"name": "minimisation", "probability": 0.9}, "uniform", "only to pocock-simon"),
    ],
)
def test_a_bad_balance_is_refused(sqlite_service, balance, policy, cause):
    design = {"id": "bad-balance", "arms": ARMS, "policy": policy, "balance": balance}
    refused(sqlite_service.http.post("/trials", json=design), 422, "balance", cause)


def test_the_balance_changes_freely_until_someone_is_enrolled(sqlite_service):
    trial = sqlite_service.new_trial(policy="uniform", balance="pocock-simon", **FACTORS)
    changed = sqlite_service.http.patch(f"/trials/{trial}", json={"strata": {}, "stratify_by_site": False})
    assert changed.json()["balance"] == {"name": "pocock-simon", "probability": 0.8, "weights": {}}
    sqlite_service.client.assign(trial, "P", site="north")
    amendment = {"changes": {"balance": None}, "reason": "Version 2"}
    refused(sqlite_service.http.post(f"/trials/{trial}/amendments", json=amendment), 409, "balance cannot change")


@pytest.mark.parametrize(
    ("balance", "least", "most"), [("none", 3, 5), ("minimisation", 0, 1.3), ("pocock-simon", 0, 1.3)]
)
def test_a_design_study_balances_as_the_design_says(balance, least, most):
    population = load_population("refused")
    design = Design(id="study", arms=population.arms, policy="uniform", balance=balance, **FACTORS)
    scenario = Scenario.of(variant(design, "uniform", 150), population)
    excess = np.zeros((100, 3))
    for step in assign_one_by_one(scenario, 100, arrivals(scenario, 0, range(100))):
        excess += (np.eye(3)[step.arm] - step.target) * (step.baseline[:, -1:] == 0)
    assert least < np.sqrt((excess**2).mean()) < most
