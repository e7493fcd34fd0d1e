import pytest

from iabtrial.errors import Conflict, IabtrialError
from iabtrial.verification.verify import verify_trial
from tests.support.service import enrol, refused


@pytest.mark.parametrize("first", ["permuted-block:block_sizes=20", "2sls-directed"])
def test_a_new_ratio_starts_new_blocks(sqlite_service, first):
    client, sites = sqlite_service.client, list("NSEW")
    trial = sqlite_service.new_trial(["control", "drug"], policy=first, sites=sites, stratify_by_site=True)
    for site in sites:
        client.assign(trial, site, site=site)
    client.amend(trial, {"policy": "permuted-block:ratio=1:7,block_sizes=8"}, "More on the drug")
    for site in sites:
        assert [client.assign(trial, f"{site}{n}", site=site).arm for n in range(8)].count("control") == 1
    assert verify_trial(sqlite_service.database, trial).assignments == 36


def test_pause_resume_close_and_lock(service):
    client, trial = service.client, service.new_trial()
    first = client.assign(trial, "P1")
    client.assign(trial, "P2")
    with pytest.raises(Conflict, match="cannot become locked"):
        client.lock(trial, "Too early")
    for change, status in ((client.pause, "paused"), (client.close_trial, "closed")):
        assert change(trial, "Because").status == change(trial, "Because").status == status
        with pytest.raises(Conflict, match=status):
            client.assign(trial, "P3")
        assert client.assign(trial, "P1") == first
    with pytest.raises(Conflict, match="cannot become open"):
        client.resume(trial, "Too late")
    recorded = client.record(trial, "P1", treatment="low", outcome=1)
    client.lock(trial, "Database lock")
    assert client.record(trial, "P1", treatment="low", outcome=1) == recorded
    for change in (
        lambda: client.record(trial, "P2", outcome=1),
        lambda: client.withdraw(trial, "P2", "Left"),
        lambda: client.amend(trial, {"title": "New"}, "Because"),
        lambda: client.close_arm(trial, "low", "Because"),
    ):
        with pytest.raises(Conflict, match="locked"):
            change()
    changes = [entry.data["after"] for entry in client.audit(trial) if entry.kind == "status_changed"]
    assert changes == ["paused", "closed", "locked"]
    verify_trial(service.database, trial)


@pytest.mark.parametrize("burn_in", [3, 30])
def test_a_closed_arm_gets_nobody_and_keeps_its_data(service, burn_in):
    client, trial = service.client, service.new_trial(burn_in=burn_in, update_every=5, mode="simulation", seed=2)
    late = next(f"L{n}" for n in range(9) if client.assign(trial, f"L{n}").arm == "high")
    client.close_arm(trial, "HIGH", "Safety signal")
    assert "high" not in enrol(service, trial, 15)
    client.record(trial, late, treatment="high", outcome=7)
    estimates = client.estimates(trial)
    assert (estimates.probabilities[2], estimates.itt_means[2]) == (0, 7)
    refused(service.http.post(f"/trials/{trial}/close-arm", json={"arm": "x", "reason": "r"}), 422, "'low'")
    client.close_arm(trial, "low", "Futile")
    with pytest.raises(Conflict, match="last open arm"):
        client.close_arm(trial, "control", "None left")
    verify_trial(service.database, trial)


def test_the_design_freezes_at_the_first_assignment(service):
    client, trial = service.client, service.new_trial(outcome={"min": -50})
    revised = service.http.patch(f"/trials/{trial}", json={"arms": ["a", "b"], "burn_in": 4}).json()
    assert (revised["arms"], revised["amendment"]) == (["a", "b"], 0)
    enrol(service, trial, 9)
    refused(service.http.patch(f"/trials/{trial}", json={"burn_in": 8}), 409, "amendment")
    changes = {"policy": "ucb-itt", "update_every": 7, "outcome": {"max": 50}}
    for _ in range(2):
        amended = client.amend(trial, changes, "Protocol version 2")
        assert (amended.amendment, amended.outcome["min"], amended.outcome["max"]) == (1, -50, 50)
    enrol(service, trial, 9, start=9)
    [entry] = [entry.data for entry in client.audit(trial) if entry.kind == "design_amended"]
    assert (entry["number"], entry["before"]["update_every"], entry["reason"]) == (1, 1, "Protocol version 2")
    assert "Protocol version 2" in client.report(trial)
    assert verify_trial(service.database, trial).assignments == 18


@pytest.mark.parametrize(
    "changes",
    [
        {"mode": "simulation"},
        {"arms": ["control", "high", "low"]},
        {"planned_size": 5},
        {"outcome": {"higher_is_better": False}},
        {"off_protocol": "control"},
        {"sites": ["South"]},
        {"strata": {}},
        {"max_participants": 1},
    ],
)
def test_what_no_amendment_can_change(sqlite_service, changes):
    client, trial = sqlite_service.client, sqlite_service.new_trial(sites=["North"], strata={"sex": ["f"]})
    for participant in "12":
        client.assign(trial, participant, site="North", strata={"sex": "f"})
    with pytest.raises(IabtrialError) as caught:
        client.amend(trial, changes, "Because")
    assert caught.value.field.startswith(next(iter(changes)))
    assert client.amend(trial, {"sites": ["North", "South"], "strata": {"sex": ["f", "m"]}}, "More").amendment == 1
