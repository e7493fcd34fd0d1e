import pytest

from iabtrial.verification.verify import verify_trial
from tests.support.console import signed_in
from tests.support.service import refused

ARMS = ["control", "drug"]


def patch(service, trial, **changes):
    reply = service.http.patch(f"/trials/{trial}", json=changes)
    assert reply.status_code == 200, reply.text
    verify_trial(service.database, trial)
    return reply.json()


def amend(service, trial, **changes):
    return service.http.post(f"/trials/{trial}/amendments", json={"changes": changes, "reason": "Version 2"})


def test_a_policy_that_names_none_keeps_its_name_and_other_parameters(sqlite_service):
    service = sqlite_service
    trial = service.new_trial(ARMS, policy="permuted-block:ratio=2:1")
    service.client.assign(trial, "P1")
    blocks = {"name": "permuted-block", "version": 1, "ratio": [2, 1], "block_sizes": [6, 9, 12]}
    assert amend(service, trial, policy={"sd": 10}).json()["policy"] == blocks | {"sd": 10}
    changed = amend(service, trial, policy={"ratio": [1, 3], "sd": None}).json()["policy"]
    assert changed == blocks | {"ratio": [1, 3], "block_sizes": [8, 12, 16]}
    assert amend(service, trial, policy={"name": "uniform"}).json()["policy"] == {"name": "uniform", "version": 1}
    verify_trial(service.database, trial)


@pytest.mark.parametrize(
    "amendments", [[{"block_sizes": [2]}], [{"ratio": [3, 1]}, {"ratio": [1, 1], "block_sizes": [2]}]]
)
def test_no_block_outlives_the_ratio_and_sizes_that_it_was_filled_under(service, amendments):
    trial = service.new_trial(ARMS, policy="permuted-block:block_sizes=40")
    service.client.assign(trial, "First")
    for policy in amendments:
        assert amend(service, trial, policy=policy).status_code == 200
    for pair in range(12):
        assert {service.client.assign(trial, f"{pair}-{n}").arm for n in range(2)} == set(ARMS)
    verify_trial(service.database, trial)


def test_another_amendment_leaves_a_block_to_finish(sqlite_service):
    service = sqlite_service
    trial = service.new_trial(ARMS, policy="permuted-block:block_sizes=2")
    for pair in range(12):
        first = service.client.assign(trial, f"{pair}-1").arm
        amend(service, trial, title=f"Version {pair}", policy={"ratio": [pair + 1] * 2})
        assert service.client.assign(trial, f"{pair}-2").arm != first


def test_a_refusal_says_what_to_send(sqlite_service):
    service = sqlite_service
    design = {"policy": "permuted-block:ratio=2:1", "sites": ["A", "B"], "strata": {"age": ["young"]}}
    trial = service.new_trial(ARMS, **design)
    service.client.assign(trial, "P1", site="A", strata={"age": "young"})
    refused(amend(service, trial, sites=["C"]), 409, '["A", "B", "C"]')
    refused(amend(service, trial, strata={"age": ["old"]}), 409, '["young", "old"]')
    refused(amend(service, trial, arms=[*ARMS, "third"]), 409, "arms cannot change")


def test_defaults_follow_what_they_come_from(sqlite_service):
    trial = sqlite_service.new_trial(ARMS, max_participants=100, policy="permuted-block")
    design = patch(sqlite_service, trial, max_participants=4000, arms=list("abcdef"))
    assert (design["planned_size"], design["stopping"]["look_every"]) == (4000, 100)
    assert (design["burn_in"], design["min_probability"], design["policy"]["ratio"]) == (60, 0.2 / 6, [1] * 6)


def test_chosen_values_stay_even_where_they_equal_the_default(sqlite_service):
    trial = sqlite_service.new_trial(ARMS, max_participants=100, burn_in=20, stopping={"look_every": 7})
    patch(sqlite_service, trial, planned_size=100)
    design = patch(sqlite_service, trial, max_participants=4000, arms=list("abcd"))
    assert (design["burn_in"], design["planned_size"], design["stopping"]["look_every"]) == (20, 100, 7)
    assert patch(sqlite_service, trial, burn_in=None)["burn_in"] == 40


def test_the_intervals_are_not_tuned_again_once_anyone_is_enrolled(sqlite_service):
    trial = sqlite_service.new_trial(ARMS, max_participants=100)
    sqlite_service.client.assign(trial, "P1")
    design = amend(sqlite_service, trial, max_participants=4000).json()
    assert (design["max_participants"], design["planned_size"]) == (4000, 100)


@pytest.mark.parametrize("margin", ["equivalence_margin", "futility_margin"])
def test_a_margin_on_a_yes_no_outcome_is_a_proportion(sqlite_service, margin):
    design = {"id": "points", "arms": ARMS, "outcome": {"kind": "binary"}, "stopping": {margin: 5}}
    refused(sqlite_service.http.post("/trials", json=design), 422, margin, "0.05")
    trial = sqlite_service.new_trial(stopping={margin: 5})
    refused(sqlite_service.http.patch(f"/trials/{trial}", json={"outcome": {"kind": "binary"}}), 422, margin)


@pytest.mark.parametrize(
    ("design", "warning"),
    [
        ({"policy": "ucb-itt", "min_probability": 0}, "can be certain"),
        ({"policy": "thompson-itt", "burn_in": 0}, "no burn-in"),
        ({"policy": "permuted-block:block_sizes=3"}, "last assignment is certain"),
    ],
)
def test_a_live_design_that_can_be_foreseen_is_accepted_with_a_warning(sqlite_service, design, warning):
    client = sqlite_service.client
    trial = sqlite_service.new_trial(**design)
    [shown] = client.trial(trial).warnings
    assert warning in shown
    assert shown in signed_in(sqlite_service.http, "admin").get(f"/console/trials/{trial}/manage").text
    staff = sqlite_service.http.get(f"/trials/{trial}", headers=sqlite_service.headers("coordinator", trial))
    assert warning not in staff.text
    assert client.trial(sqlite_service.new_trial(**design, mode="simulation")).warnings == []
    assert client.trial(sqlite_service.new_trial()).warnings == []
