"""Every route in the OpenAPI document, called by every kind of caller. A new route is for admins until listed here."""

import re

import httpx
import pytest
from sqlalchemy import text

from tests.support.service import bearer, enrol, refused

PUBLIC = {"health"}
EVERYONE = {"list_trials", "get_trial", "list_participants", "get_participant", "get_worklist", "get_history"}
UNLOGGED = {"list_trials", "get_trial", "get_worklist", "get_recruitment", "get_open_report"}
BLINDED_ONLY = {"list_kits", "export_kits", "get_stock", "break_code"}
ALLOWED = {
    "coordinator": EVERYONE
    | {"assign", "record_outcome", "withdraw", "mark_missing", "retract", "correct_baseline", "import_values"}
    | {"dispense_kit"},
    "monitor": EVERYONE
    | UNLOGGED
    | BLINDED_ONLY
    | {"download_audit_trail"}
    | {"get_estimates", "get_analysis", "get_report", "get_audit_trail", "get_archive", "export"},
    "pharmacist": {"list_trials", "get_trial", "get_stock", "dispense_kit"}
    | {f"{verb}_kits" for verb in ("list", "export", "load", "import", "generate", "receive", "move", "mark")},
}
OWN_SECRET = {"redcap_trigger"}
"""Routes that are guarded by a secret in their URL, and know nothing of tokens."""


def calls(service, trial):
    """(name, (method, URL, body)) for each operation, with its documented example as the body."""
    document = httpx.get(f"{service.url}/openapi.json").json()
    values = {"trial_id": trial, "participant_id": "Secret-1"}
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            content = operation.get("requestBody", {}).get("content", {})
            schema = content.get("application/json", {}).get("schema", {})
            schema = document["components"]["schemas"].get(schema.get("$ref", "").split("/")[-1], schema)
            body = {name: values.get(name, value) for name, value in schema.get("examples", [{}])[0].items()}
            url = service.url + re.sub(r"{(\w+)}", lambda match: values.get(match[1], "x"), path)
            yield operation["operationId"], (method, url, body if content else None)


def send(service, call, headers):
    method, url, body = call
    request = service.http.build_request(method, url, json=body)
    del request.headers["Authorization"]
    request.headers.update(headers)
    return service.http.send(request)


@pytest.fixture
def trial(service):
    trial = service.new_trial(sites=["North", "South"])
    service.client.assign(trial, "Secret-1", site="North")
    return trial


def test_no_route_answers_without_a_good_token(service, trial):
    revoked = service.client.issue_token("Leaver", "admin")
    assert service.http.get("/tokens", headers=bearer(revoked.token)).status_code == 200
    service.client.revoke_token(revoked.id)
    for name, call in calls(service, trial):
        if name in PUBLIC:
            assert send(service, call, {}).status_code == 200
            continue
        for headers in ({}, bearer(revoked.token), {"Authorization": "Basic YTpi"}):
            reply = send(service, call, headers)
            refused(reply, 404 if name in OWN_SECRET else 401)
            assert name in OWN_SECRET or reply.headers["WWW-Authenticate"] == "Bearer"


@pytest.mark.parametrize("role", ["admin", "monitor", "coordinator", "pharmacist"])
def test_each_role_reaches_exactly_its_routes(service, trial, role):
    headers = service.headers(role, None if role == "admin" else trial)
    statuses = {name: send(service, call, headers).status_code for name, call in calls(service, trial)}
    # An admin's sweep asks a second factor of everyone, and other tests share this service.
    service.client.request("PUT", "/second-factor", json={"required": False})
    assert max(statuses.values()) < 500
    reached = {name for name, status in statuses.items() if status not in (401, 403)}
    assert reached == ALLOWED.get(role, statuses.keys()) | PUBLIC | OWN_SECRET


@pytest.mark.parametrize("role", ["monitor", "coordinator"])
def test_another_trials_token_reaches_nothing(service, trial, role):
    headers, before = service.headers(role, service.new_trial()), service.client.trial(trial)
    for name, call in calls(service, trial):
        reply = send(service, call, headers)
        if name == "list_trials":
            assert trial not in reply.text
        elif name not in PUBLIC | OWN_SECRET:
            refused(reply, 403)
    assignment_id = service.client.assign(trial, "Secret-1", site="North").assignment_id
    reply = service.http.post("/outcome", json={"assignment_id": assignment_id, "outcome": 1}, headers=headers)
    assert reply.status_code in (403, 404)
    assert service.client.trial(trial) == before


def test_another_sites_token_sees_and_changes_nothing_there(service, trial):
    headers, before = service.headers("coordinator", trial, "south"), service.client.trial(trial)
    assignment = service.client.assign(trial, "Secret-1", site="North")
    for name, call in calls(service, trial):
        reply = send(service, call, headers)
        assert reply.is_success == (name in PUBLIC | EVERYONE - {"get_participant", "get_history"}), name
        assert assignment.assignment_id not in reply.text
        assert not re.search('"(arm|enrolled|sequence|probabilities|policy|burn_in|ledger_length)"', reply.text), name
    body = {"assignment_id": assignment.assignment_id, "outcome": 1}
    assert "Secret-1" not in refused(service.http.post("/outcome", json=body, headers=headers), 404)["detail"]
    path = f"/trials/{trial}/assign"
    refused(service.http.post(path, json={"participant_id": "2", "site": "North"}, headers=headers), 403, "'South'")
    assert service.client.trial(trial) == before
    assert service.http.post(path, json={"participant_id": "2"}, headers=headers).status_code == 201
    [own] = service.http.get(f"/trials/{trial}/participants", headers=headers).json()["items"]
    assert (own["site"], own.keys() & {"sequence", "probabilities", "target"}) == ("South", set())


def test_every_unblinded_read_is_in_the_ledger_and_none_holds_the_secret(service):
    trial = service.new_trial()
    enrol(service, trial, 3)
    service.client.assign(trial, "Secret-1")
    headers = service.headers("monitor", trial)
    secret = service.database.first(text(f"SELECT secret FROM trials WHERE id = '{trial}'"))["secret"]
    for name, call in calls(service, trial):
        if name in ALLOWED["monitor"] - UNLOGGED - BLINDED_ONLY - {
            "get_history"
        }:  # That continues the read of its participant.
            before = service.client.trial(trial).ledger_length
            reply = send(service, call, headers)
            assert secret not in reply.text
            assert reply.status_code == (409 if name == "get_archive" else 200)
            assert service.client.trial(trial).ledger_length == before + reply.is_success, name
    assert [entry.actor for entry in service.client.audit(trial)][-2] == "A monitor"


def test_tokens_are_shown_once_and_need_a_fitting_scope(service, trial):
    issued = service.client.issue_token("Second admin", "admin")
    seen = service.http.get("/tokens", params={"limit": 1000}).text + service.http.get("/audit?newest_first=true").text
    assert seen.count(issued.id) == 2
    assert issued.token not in seen + str(
        service.database.first(text(f"SELECT * FROM tokens WHERE id = '{issued.id}'"))
    )
    for grant, status, word in [
        ({"role": "monitor"}, 422, "trial_id"),
        ({"role": "admin", "trial_id": trial}, 422, "every trial"),
        ({"role": "monitor", "trial_id": trial, "site": "North"}, 422, "coordinator"),
        ({"role": "coordinator", "trial_id": trial, "site": "East"}, 422, "'North'"),
        ({"role": "coordinator", "trial_id": "nope"}, 404, "'nope'"),
        ({"role": "king"}, 422, "'monitor'"),
    ]:
        refused(service.http.post("/tokens", json={"name": "x", **grant}), status, word)
