"""A manager runs one trial and can gain nothing more, and a coordinator can work at several sites."""

import uuid
from functools import partial

import pytest

from iabtrial.domain.roles import Actor
from iabtrial.errors import Conflict, Forbidden
from iabtrial.identity import people
from iabtrial.messages.access import Invitation
from iabtrial.verification.verify import verify_trial
from tests.support.console import PASSWORD, Visitor, invite, signed_in
from tests.support.service import enrol, refused


def give(service, person, role, trial, headers=None, **more):
    body = {"name": person["name"], "username": person["username"], "role": role, "trial_id": trial, **more}
    return service.http.post("/people", json=body, headers=headers)


def test_sites_are_added_chosen_and_taken_away(service):
    trial = service.new_trial(sites=["Leeds", "York", "Hull"])
    nurse = signed_in(service.http, "coordinator", trial, "Leeds")
    person = nurse.person
    assert give(service, person, "coordinator", trial, site="york").json()["roles"][0]["sites"] == ["Leeds", "York"]
    nurse.enrol(trial, "L1", "Leeds")
    nurse.enrol(trial, "Y1", "York")
    assert service.client.participant(trial, "Y1").site == "York"
    for site in ("", "Hull"):
        assert nurse.get(f"/console/trials/{trial}/confirm", participant_id="X", site=site).status == 422
    refused(give(service, person, "monitor", trial, replace=False), 409, "Leeds, York")
    assert service.client.remove_site(person["id"], trial, "leeds").roles[0].sites == ["York"]
    assert nurse.get(f"/console/trials/{trial}/participant", id="L1").status == 404
    assert service.client.remove_site(person["id"], trial, "York").roles == []
    verify_trial(service.database, trial)


def test_a_manager_cannot_gain_more_or_see_other_trials_people(sqlite_service):
    service, http = sqlite_service, sqlite_service.http
    trial, other = service.new_trial(), service.new_trial()
    manager = service.headers("manager", trial)
    new = {"name": "New", "username": uuid.uuid4().hex}
    for role, where in (("monitor", trial), ("admin", None), ("coordinator", other)):
        refused(give(service, new, role, where, manager), 403)
    for role in ("monitor", "coordinator"):
        refused(http.post("/tokens", json={"name": "T", "role": role, "trial_id": trial}, headers=manager), 403)
    monitor, stranger, shared = (invite(http, "monitor", where) for where in (trial, other, other))
    give(service, shared, "coordinator", trial)
    for person, status in ((monitor, 403), (shared, 403), (stranger, 404)):
        refused(http.post(f"/people/{person['id']}/link", headers=manager), status)
    refused(give(service, monitor, "coordinator", trial, manager), 403)
    refused(give(service, shared, "coordinator", trial, manager, email="mine@example.org"), 409)
    refused(give(service, stranger, "coordinator", trial, manager), 409, "not available")
    token = service.client.issue_token("Other", "monitor", trial_id=other)
    refused(http.delete(f"/tokens/{token.id}", headers=manager), 404)
    listed = http.get("/people", headers=manager).text + http.get("/tokens", headers=manager).text
    assert shared["id"] in listed and stranger["id"] not in listed and other not in listed
    service.client.assign(trial, "P1")
    marked = http.post(f"/trials/{trial}/mark-in-error", json={"participant_id": "P1", "reason": "x"}, headers=manager)
    assert (marked.json()["status"], marked.json()["arm"]) == ("in_error", "blinded")


def test_a_manager_can_touch_no_admin_no_right_to_break_the_code_and_not_their_own_role(sqlite_service):
    service, trial = sqlite_service, sqlite_service.new_trial()
    own, breaker, admin = (invite(service.http, role, trial) for role in ("manager", "coordinator", "coordinator"))
    give(service, breaker, "coordinator", trial, code_break=True).raise_for_status()
    give(service, admin, "admin", None).raise_for_status()
    manager = Actor(f"person:{own['id']}", own["name"], "manager", trial)

    def grant(person, role, **more):
        invitation = Invitation(name=person["name"], username=person["username"], role=role, trial_id=trial, **more)
        people.invite(service.database, manager, invitation, "")

    with pytest.raises(Forbidden, match="give the right to break"):
        grant({"name": "New", "username": uuid.uuid4().hex}, "coordinator", code_break=True)
    with pytest.raises(Forbidden, match="someone who may break"):
        grant(breaker, "manager")
    with pytest.raises(Forbidden, match="Only an admin"):
        grant(admin, "manager")
    for person in (breaker, admin):
        for step in (partial(people.issue_link, public_url=""), people.revoke_sessions):
            with pytest.raises(Forbidden, match="Only an admin"):
                step(service.database, manager, person["id"])
    with pytest.raises(Conflict, match="change your own role"):
        grant(own, "coordinator")
    with pytest.raises(Conflict, match="give up your own role"):
        people.remove_role(service.database, manager, own["id"], trial)


def test_an_account_whose_link_a_manager_held_is_reclaimed_before_it_is_unblinded(sqlite_service):
    service, trial = sqlite_service, sqlite_service.new_trial()
    new = {"name": "New", "username": uuid.uuid4().hex}
    person = give(service, new, "coordinator", trial, service.headers("manager", trial), email="m@example.org").json()
    holder = Visitor(service.url)
    holder.fill(person["link"], {"password": PASSWORD, "again": PASSWORD})
    promoted = give(service, new, "monitor", trial).json()
    assert promoted["link"] and promoted["email"] is None and promoted["replaced"]["role"] == "coordinator"
    assert holder.get(f"/console/trials/{trial}/results").url.path == "/console/sign-in"
    assert holder.sign_in(new["username"]).status == 401
    verify_trial(service.database, trial)


def test_a_manager_cannot_probe_the_effect_with_stopping_rules(sqlite_service):
    service = sqlite_service
    for design, changes in [
        ({}, {"stopping": {"futility_margin": 2, "auto_pause": True}}),
        ({"max_participants": 200, "plan": {}}, {"plan": {"margin": 2}}),
    ]:
        trial = service.new_trial(**design)
        manager, path = service.headers("manager", trial), f"/trials/{trial}/amendments"
        assert service.http.patch(
            f"/trials/{trial}", json={"stopping": {"auto_pause": True}}, headers=manager
        ).is_success
        service.client.assign(trial, "P1")
        body = {"changes": changes, "reason": "x"}
        refused(service.http.post(path, json=body, headers=manager), 403, "only an admin")
        assert service.http.post(path, json=body | {"changes": {"max_participants": 300}}, headers=manager).is_success
        assert service.http.post(path, json=body).is_success


def test_a_manager_is_not_told_why_the_service_paused(sqlite_service):
    service = sqlite_service
    trial = service.new_trial(["a", "b"], max_participants=80, plan={"looks": 2}, stopping={"auto_pause": True})
    for number in range(80):
        if service.client.trial(trial).status == "open":
            enrol(service, trial, 1, start=number, effect=50)
    [reason] = [entry.data["reason"] for entry in service.client.audit(trial) if entry.kind == "status_changed"]
    manager, token = signed_in(service.http, "manager", trial), service.headers("manager", trial)
    seen = [manager.get(f"/console/trials/{trial}/{name}").text for name in ("manage", "resume", "audit")]
    seen += [service.http.get(f"/trials/{trial}{part}", headers=token).text for part in ("", "/audit")]
    assert "efficacy" in reason
    assert "advised" not in str(seen)
