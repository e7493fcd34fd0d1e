"""Every route of the console, tried by every kind of visitor. A new page is for admins until it is listed here."""

import re

import pytest

from iabtrial.console import router
from tests.support.console import Visitor, signed_in
from tests.support.service import enrol

PUBLIC = {"sign-in", "sign-out", "welcome/{link}", "demo/{link}", "static/{name}", "sign-on", "signed-on", "forgotten"}
SIGNED_IN = {"/", "account", "{rest:path}", "code", "sign-in-again", "second-factor/new", "second-factor/off"}
IN_TRIAL = {"trial", "trial/participants", "trial/participant", "trial/assignment"}
UNBLINDED = {f"trial/{name}" for name in ("results", "audit", "audit.csv", "downloads", "report", "export", "archive")}
CHANGES = {
    f"trial/participant/{name}" for name in ("correct", "correct-baseline", "retract", "mark-missing", "withdraw")
}
KITS = {"trial/kits", "trial/kits/list", "trial/kits/export"}
SUPPLY = {f"trial/kits/{name}" for name in ("upload", "generate", "receive", "move", "mark")}
ALLOWED = {
    "pharmacist": SIGNED_IN | KITS | SUPPLY | {"trial", "trial/dispense"},
    "monitor": SIGNED_IN | IN_TRIAL | UNBLINDED | KITS | {"trial/code-break", "trial/recruitment", "trial/open-report"},
    "coordinator": SIGNED_IN | IN_TRIAL | CHANGES | {"trial/enrol", "trial/confirm", "trial/upload", "trial/dispense"},
}
FILLED = {"participant_id": "Secret-1", "site": "North", "outcome": "1", "reason": "x", "revision": "0", "final": "yes"}


def replies(visitor, trial, csrf=None):
    """(name, method, response) for each route that needs a sign-in, with every form plausibly filled in."""
    csrf = csrf or visitor.get("/console/account").values["csrf"]
    for route in router.routes:
        name = route.path.removeprefix("/console/").replace("trials/{trial_id}", "trial")
        path = re.sub("{.*}", "x", route.path.replace("{trial_id}", trial))
        for method in sorted(route.methods) if name not in PUBLIC else ():
            data = FILLED | {"csrf": csrf} if method == "POST" else None
            reply = visitor.http.request(method, path, params={"id": "Secret-1"}, data=data, follow_redirects=False)
            assert reply.status_code < 500, name
            yield name, method, reply


def changes(service, trial):
    return [entry for entry in service.client.audit(trial) if entry.kind != "unblinded_read"]


@pytest.fixture
def service(sqlite_service):
    return sqlite_service


@pytest.fixture
def trial(service):
    trial = service.new_trial(sites=["North", "South"], mode="simulation")
    service.client.assign(trial, "Secret-1", site="North")
    return trial


def test_strangers_and_revoked_sessions_are_sent_to_sign_in(service, trial):
    leaver, stranger, before = signed_in(service.http, "admin"), Visitor(service.url), service.client.trial(trial)
    csrf = leaver.get("/console/account").values["csrf"]
    service.http.delete(f"/people/{leaver.person['id']}/sessions").raise_for_status()
    stranger.http.headers["Authorization"] = service.http.headers["Authorization"]
    for name, _, reply in [*replies(stranger, trial), *replies(leaver, trial, csrf)]:
        assert reply.headers.get("location", "").startswith("/console/sign-in"), name
    assert service.client.trial(trial) == before


@pytest.mark.parametrize("role", ALLOWED)
def test_each_role_reaches_exactly_its_pages(service, trial, role):
    seen = list(replies(signed_in(service.http, role, trial), trial))
    assert {name for name, _, reply in seen if reply.status_code != 403} == ALLOWED[role]
    if role == "monitor":
        posted = {name for name, method, reply in seen if method == "POST" and reply.status_code != 403}
        assert posted <= SIGNED_IN | {"trial/code-break"}


def test_an_admin_reaches_everything_but_is_stopped_before_results(service, trial):
    admin = signed_in(service.http, "admin")
    for name, _, reply in replies(admin, trial):
        assert reply.status_code != 403, name
        assert ("/unblind?" in reply.headers.get("location", "")) == (name in UNBLINDED), name
        if name == "trial/unblind":
            admin.http.post(f"/console/trials/{trial}/blind", data=admin.get("/console/account").values)
    ours = [entry for entry in service.client.audit(trial) if entry.actor_id == f"person:{admin.person['id']}"]
    assert "results_opened" in [entry.kind for entry in ours]
    assert {entry.data["what"] for entry in ours if entry.kind in ("unblinded_read", "exported")} == {"participant"}


@pytest.mark.parametrize("role", ["monitor", "coordinator"])
def test_another_trials_person_reaches_nothing(service, trial, role):
    before = service.client.trial(trial)
    for name, _, reply in replies(signed_in(service.http, role, service.new_trial()), trial):
        assert reply.status_code == 403 or name in SIGNED_IN, name
        assert trial not in reply.text
    assert service.client.trial(trial) == before


def test_another_sites_coordinator_sees_and_changes_nothing_there(service, trial):
    nurse = signed_in(service.http, "coordinator", trial, "South")
    theirs, before = service.client.participant(trial, "Secret-1"), service.client.trial(trial)
    for name, method, reply in replies(nurse, trial):
        if name in CHANGES | {"trial/participant", "trial/assignment"}:
            assert reply.status_code == 404, name
        assert name in SIGNED_IN or not (method == "POST" and reply.status_code < 400), name
        assert not re.search(rf"{theirs.assignment_id}|\b{theirs.arm}\b", reply.text), name
    for query in ({"show": "all"}, {"site": "North"}, {"search": "secret"}):
        assert "Secret-1" not in nurse.get(f"/console/trials/{trial}/participants", **query).text
    refusal = nurse.submit(nurse.fill(f"/console/trials/{trial}/enrol", {"participant_id": "Secret-1"}))
    assert (refusal.status, theirs.arm in refusal.text.split()) == (409, False)
    assert service.client.trial(trial) == before


def test_a_coordinators_pages_do_not_depend_on_other_sites_results(service):
    trial = service.new_trial(burn_in=0)
    nurse = signed_in(service.http, "coordinator", trial, "South")
    nurse.enrol(trial, "Secret-1")

    def pages():
        return {name: reply.text for name, method, reply in replies(nurse, trial) if method == "GET"}

    pages()  # Its posts record an outcome for the nurse's own participant.
    before = pages()
    enrol(service, trial, 12)
    service.client.close_arm(trial, "high", "Safety")
    assert pages() == before


def test_every_form_needs_its_own_token(service, trial):
    admin, other = signed_in(service.http, "admin"), signed_in(service.http, "admin")
    before = changes(service, trial)
    for name, method, reply in replies(admin, trial, other.get("/console/account").values["csrf"]):
        assert (reply.status_code == 403) == (method == "POST"), name
    path, data = f"/console/trials/{trial}/pause", admin.get("/console/account").values | FILLED
    assert admin.http.post(path, data=data, headers={"Sec-Fetch-Site": "cross-site"}).status_code == 403
    for public in ("/console/sign-in", "/console/sign-out"):
        assert admin.http.post(public, data=FILLED).status_code == 403
    assert changes(service, trial) == before


def test_every_page_has_a_strict_policy_and_marks_a_simulation(service, trial):
    for role in ("coordinator", "monitor", "admin"):
        for name, _, reply in replies(signed_in(service.http, role, None if role == "admin" else trial), trial):
            policy = reply.headers["content-security-policy"]
            assert policy.startswith("default-src 'none'") and reply.headers["cache-control"] == "no-store"
            assert "unsafe" not in policy or name in ("trial/report", "trial/open-report")
            if name.startswith("trial") and reply.headers.get("content-type", "").startswith("text/html"):
                assert "Simulated trial." in reply.text, name
    assert "/console" not in "".join(service.http.get("/openapi.json").json()["paths"])
