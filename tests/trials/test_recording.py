import random
import re

import numpy as np
import pytest

from iabtrial.client import Client
from iabtrial.errors import Conflict
from iabtrial.verification.verify import verify_trial
from tests.support.processes import ADMIN_TOKEN, Server
from tests.support.service import enrol, refused


def post(service, trial, participant="P1", **values):
    return service.http.post("/outcome", json={"trial_id": trial, "participant_id": participant, **values})


def completed(service, trial):
    return sum(service.client.estimates(trial).completed)


@pytest.fixture
def trial(service):
    trial = service.new_trial()
    service.client.assign(trial, "P1")
    yield trial
    verify_trial(service.database, trial)


@pytest.mark.parametrize("order", [1, -1])
def test_treatment_and_outcome_arrive_apart(service, trial, order):
    first, second = [{"treatment": " LOW"}, {"outcome": 0}][::order]
    assignment_id = service.client.assign(trial, "P1").assignment_id
    assert service.http.post("/outcome", json={"assignment_id": assignment_id, **first}).json()["status"] == "pending"
    assert completed(service, trial) == 0
    reply = post(service, trial, **second).json()
    assert (reply["treatment"], reply["outcome"], reply["status"], reply["revision"]) == ("low", 0, "complete", 2)
    assert completed(service, trial) == 1


def test_a_different_value_needs_a_reason_and_the_latest_revision(service, trial):
    first = post(service, trial, treatment="low", outcome=1.5).json()
    assert post(service, trial, treatment="low", outcome=1.5).json() == first
    for more in ({}, {"reason": "Typo"}, {"revision": 1}, {"reason": "Typo", "revision": 0}):
        assert refused(post(service, trial, outcome=2.5, **more), 409)["revision"] == 1
    correction = {"outcome": 2.5, "reason": "Typo", "revision": 1}
    assert (
        post(service, trial, **correction).json()["revision"] == post(service, trial, **correction).json()["revision"]
    )
    post(service, trial, outcome=3.5, reason="Lab report", revision=2)
    refused(post(service, trial, **correction), 409, "revision 3")
    entries = [entry for entry in service.client.audit(trial) if entry.kind == "corrected"]
    assert [(e.data["before"]["outcome"], e.data["after"]["outcome"], e.data["reason"]) for e in entries] == [
        (1.5, 2.5, "Typo"),
        (2.5, 3.5, "Lab report"),
    ]


def test_estimates_match_a_direct_calculation_whatever_the_order_and_the_typos(service):
    arms, rng = ["control", "low", "high"], random.Random(0)
    trials = [service.new_trial(mode="simulation", seed=1) for _ in range(2)]
    rows = []
    for number in range(30):
        [arm] = {service.client.assign(trial, f"P{number}").arm for trial in trials}
        rows.append((f"P{number}", arm, arm if rng.random() < 0.7 else rng.choice(arms), rng.gauss(5, 1)))
    for participant, _, taken, outcome in rows:
        service.client.record(trials[0], participant, treatment=taken, outcome=outcome)
    service.client.record(trials[1], "P0", treatment="off_protocol", outcome=9e14)
    for participant, _, taken, outcome in rows[:0:-1]:
        service.client.record(trials[1], participant, treatment=taken, outcome=outcome)
    service.client.record(trials[1], "P0", treatment=rows[0][2], outcome=rows[0][3], reason="Typo", revision=1)

    estimates = service.client.estimates(trials[0])
    assert service.client.estimates(trials[1]) == estimates
    z, x = (np.array([[row[column] == arm for arm in arms] for row in rows], float) for column in (1, 2))
    y = np.array([row[3] for row in rows])
    assert estimates.counts == (z.T @ x).tolist()
    assert estimates.compliance == pytest.approx(z.T @ x / z.sum(0)[:, None])
    assert estimates.itt_means == pytest.approx(z.T @ y / z.sum(0))
    assert estimates.treatment_means == pytest.approx(np.linalg.solve(z.T @ x, z.T @ y))


def test_sums_that_another_replica_changed_are_read_again(service, trial):
    post(service, trial, treatment="low", outcome=2)
    with Server(service.database_url) as other, Client(other.url, ADMIN_TOKEN) as replica:
        replica.assign(trial, "P2")
        replica.record(trial, "P2", treatment="low", outcome=4)
    assert completed(service, trial) == 2


def test_singular_compliance_is_a_normal_state(service):
    trial = service.new_trial(burn_in=0)
    assert service.client.estimates(trial).itt_means == [None] * 3
    assert service.client.analysis(trial).n == 0
    for number in range(12):
        service.client.assign(trial, str(number))
        service.client.record(trial, str(number), treatment="control", outcome=number)
    estimates = service.client.estimates(trial)
    assert estimates.treatment_means is None
    assert sum(estimates.probabilities) == pytest.approx(1)


@pytest.mark.parametrize(("rule", "in_counts"), [("exclude", 0), ("control", 1)])
def test_off_protocol_always_counts_in_itt(service, rule, in_counts):
    trial = service.new_trial(off_protocol=rule)
    arm = ["control", "low", "high"].index(service.client.assign(trial, "P1").arm)
    post(service, trial, treatment="off_protocol", outcome=4)
    estimates = service.client.estimates(trial)
    assert (estimates.itt_means[arm], estimates.counts[arm], estimates.off_protocol[arm]) == (
        4,
        [in_counts, 0, 0],
        1 - in_counts,
    )


def test_withdrawal_keeps_recorded_data_and_allows_no_redraw(service, trial):
    post(service, trial, treatment="low")
    withdrawn = service.client.withdraw(trial, "P1", "Moved away")
    assert service.client.withdraw(trial, "P1", "Moved away") == withdrawn
    reply = service.http.post(f"/trials/{trial}/assign", json={"participant_id": "P1"})
    assert "arm" not in refused(reply, 409, "withdrawn")
    assert not re.search(r"\b(control|low|high)\b", reply.text)
    refused(post(service, trial, outcome=2), 409, "has withdrawn")
    late = service.client.record(trial, "P1", outcome=2, reason="Measured before withdrawal", revision=2)
    assert (late.status, completed(service, trial)) == ("withdrawn", 1)


def test_a_missing_outcome_leaves_the_estimates_and_can_be_found_later(service, trial):
    post(service, trial, treatment="low", outcome=2)
    with pytest.raises(Conflict, match="revision 1"):
        service.client.mark_missing(trial, "P1", "Sample spoiled")
    missing = service.client.mark_missing(trial, "P1", "Sample spoiled", revision=1)
    assert (missing.status, missing.outcome, completed(service, trial)) == ("missing", None, 0)
    refused(post(service, trial, outcome=2), 409, "missing")
    assert service.client.record(trial, "P1", outcome=3, reason="Retested", revision=2).status == "complete"


def test_a_retracted_value_is_due_again(service, trial):
    post(service, trial, treatment="low", outcome=2)
    retracted = service.client.retract(trial, "P1", "outcome", "Another person's result", revision=1)
    assert (retracted.status, retracted.treatment, completed(service, trial)) == ("pending", "low", 0)
    assert post(service, trial, outcome=5).json()["status"] == "complete"


def test_a_late_retry_cannot_undo_a_retraction(service, trial):
    post(service, trial, treatment="low", outcome=2)
    service.client.retract(trial, "P1", "outcome", "Another person's result", revision=1)
    refused(post(service, trial, treatment="low", outcome=2), 409, "revision 2")
    assert completed(service, trial) == 0
    assert post(service, trial, outcome=2, revision=2).json()["status"] == "complete"


def test_an_assignment_in_error_keeps_its_row_and_leaves_every_estimate(service, trial):
    arm = post(service, trial, treatment="low", outcome=2).json()["arm"]
    action = {"participant_id": "P1", "reason": "Not eligible"}
    staff = service.headers("coordinator", trial)
    refused(service.http.post(f"/trials/{trial}/mark-in-error", json=action, headers=staff), 403)
    assert service.client.mark_in_error(trial, "P1", "Not eligible").outcome == 2
    assert (completed(service, trial), service.client.analysis(trial).n) == (0, 0)
    refused(service.http.post(f"/trials/{trial}/assign", json={"participant_id": "P1"}), 409, "in error")
    refused(post(service, trial, outcome=3, reason="Typo", revision=2), 409, "in error")
    refused(service.http.post(f"/trials/{trial}/withdraw", json=action), 409, "in error")
    assert service.client.reinstate(trial, "P1", "Eligible after all").status == "complete"
    assert (service.client.assign(trial, "P1").arm, completed(service, trial)) == (arm, 1)


@pytest.mark.parametrize("higher_is_better", [True, False])
def test_a_stopping_rule_is_recorded_once_and_pauses_only_when_the_design_says(sqlite_service, higher_is_better):
    service = sqlite_service
    design = {"policy": "uniform", "mode": "simulation", "seed": 1, "outcome": {"higher_is_better": higher_is_better}}
    trial = service.new_trial(["control", "drug"], stopping={"auto_pause": higher_is_better, "look_every": 5}, **design)
    enrol(service, trial, 100, effect=3)
    assert service.client.trial(trial).status == ("paused" if higher_is_better else "open")
    service.client.resume(trial, "The committee wants more safety data")
    enrol(service, trial, 5, start=100, effect=3)
    [met] = [entry.data for entry in service.client.audit(trial) if entry.kind == "stopping_rule_met"]
    best = "drug" if higher_is_better else "control"
    assert met == {"rule": "superiority", "arm": best, "enrolled": 100, "outcomes": 100}
    assert (service.client.analysis(trial).stopping.arm, service.client.trial(trial).status) == (best, "open")
    report = service.client.report(trial)
    assert verify_trial(service.database, trial).head in report
