"""Every route and page of the application, called by every kind of viewer, on twin trials with telltale values."""

import json
import re
from typing import get_args

import pytest
from fastapi.routing import iter_route_contexts

from iabtrial.domain.roles import Role
from tests.disclosure.calls import (
    API,
    BLINDED_API,
    BLINDED_CONSOLE,
    CONFLICTS,
    CONSOLE,
    MANY,
    NOTHING,
    ONE,
    OWN_REPLY,
    REDCAP,
    RESULTS,
)
from tests.disclosure.scene import (
    ALIKE,
    DIFFERENT,
    DISPUTED,
    MAX_PARTICIPANTS,
    NORTH,
    PLANNED,
    SAME,
    SOUTHERN,
    Viewer,
    comparable,
    scene,
)

SHOWN, LOGGED = "shown", "logged"
_COORDINATOR = {OWN_REPLY: SHOWN, ONE: SHOWN}
_MONITOR = {ONE: LOGGED, MANY: LOGGED, RESULTS: LOGGED}
_BLINDED_ADMIN = {OWN_REPLY: SHOWN, ONE: LOGGED, CONFLICTS: LOGGED}
_ADMIN = _BLINDED_ADMIN | _MONITOR

# What each may see. It is written out here, apart from the gate's own table, so that a slip in that one fails.
TOKENS = {
    "no token": (Viewer(None), {}),
    "another trial's monitor": (Viewer("monitor", trial="another"), {}),
    "another site's coordinator": (Viewer("coordinator", "South"), {}),
    "coordinator": (Viewer("coordinator", "North"), _COORDINATOR | {MANY: SHOWN}),
    "manager": (Viewer("manager"), {}),
    "pharmacist": (Viewer("pharmacist"), {}),
    "monitor": (Viewer("monitor"), _MONITOR),
    "admin": (Viewer("admin"), _ADMIN),
}
PEOPLE = TOKENS | {
    "coordinator": (Viewer("coordinator", "North"), _COORDINATOR),
    "blinded admin": (Viewer("admin"), _BLINDED_ADMIN),
    "admin": (Viewer("admin", opened=True), _ADMIN),
}


@pytest.fixture(scope="module", params=[{}, PLANNED], ids=["unplanned", "planned"])
def twins(request, tmp_path_factory):
    directory = tmp_path_factory.mktemp("twins")
    with scene(0, directory, request.param) as first, scene(1, directory, request.param) as second:
        yield first, second


def test_the_twins_differ_where_they_should(twins):
    first, second = (each.arms for each in twins)
    assert [first[who] for who in ALIKE] == [second[who] for who in ALIKE]
    assert first[DIFFERENT] != second[DIFFERENT]
    assert sorted(first.values()) != sorted(second.values())
    if twins[0].design:
        looks = [[json.loads(data) for kind, _, data in each.ledger() if kind == "look_taken"] for each in twins]
        assert [len(each) for each in looks] == [2, 2]
        assert looks[0][-1]["target"] != looks[1][-1]["target"]


def test_every_route_of_the_application_is_called(twins):
    routes = list(iter_route_contexts(twins[0].app.routes))
    assert [route.path for route in routes if not route.methods] == ["/docs/static"]  # The API reference's own files.
    served = {(method, route.path) for route in routes for method in route.methods or ()}
    assert served == {(call.method, call.path) for call in API + CONSOLE + BLINDED_API + BLINDED_CONSOLE}


def test_every_role_is_tried():
    assert {viewer.role for viewer, _ in TOKENS.values()} == {None, *get_args(Role)}


@pytest.mark.parametrize("name", TOKENS)
def test_the_api_shows_no_more_than_it_may_and_logs_it(twins, name):
    with twins[0].undone(), twins[1].undone():
        viewer, rights = TOKENS[name]
        credentials = [(each.token(viewer), None) for each in twins]
        assert_no_faults(twins, API, viewer, rights, credentials)


@pytest.mark.parametrize("name", PEOPLE)
@pytest.mark.slow
def test_the_console_shows_no_more_than_it_may_and_logs_it(twins, name):
    with twins[0].undone(), twins[1].undone():
        viewer, rights = PEOPLE[name]
        credentials = [each.session(viewer) for each in twins]
        assert_no_faults(twins, CONSOLE, viewer, rights, credentials)


def assert_no_faults(twins, calls, viewer, rights, credentials):
    found = []
    for call in calls:
        right = rights.get(call.shows)
        # A reply that may show its participant is asked about one who is alike in the twins, so nothing else can hide.
        subject = SAME if right else DIFFERENT
        (reply, entries), (twin_reply, _) = (
            send(each, call, subject, *own) for each, own in zip(twins, credentials, strict=True)
        )
        problems = judge(twins[0], call, viewer, right, reply, twin_reply)
        if right == LOGGED and reply.status_code != 403 and not is_logged(call, entries):
            problems.append("is not in the ledger")
        is_refused = call.refused or (call.needs_plan and not twins[0].design)
        if rights == _ADMIN and reply.is_client_error != is_refused:
            problems.append(f"is not called rightly: {reply.status_code} {reply.text[:200]}")
        found += [f"{call} {problem}" for problem in problems]
    assert not found, "\n".join(found)


def judge(first, call, viewer, right, reply, twin_reply):
    problems = []
    if reply.is_server_error:
        problems.append("fails")
    if leaked := first.told(reply.text) - may_be_told(call, viewer, right):
        problems.append(f"shows the outcomes of {sorted(leaked)}")
    if viewer.role not in ("manager", "monitor", "admin") and re.search(
        rf"\b{MAX_PARTICIPANTS:,}\b".replace(",", ",?"), reply.text
    ):
        problems.append("shows the design")

    differs = comparable(reply) != comparable(twin_reply)
    may_differ = right and call.shows in (MANY, CONFLICTS, RESULTS)
    if differs and not (may_differ or call.varies):
        problems.append(f"depends on hidden values: {difference(reply, twin_reply)}")
    if may_differ and reply.is_success and not differs:
        problems.append("shows nothing, so the test would miss a leak")
    return problems


def may_be_told(call, viewer, right):
    own_site = {"North": set(NORTH), "South": {SOUTHERN}, None: {SOUTHERN, *NORTH}}[viewer.site]
    if viewer.site == "South" and call.shows == MANY:
        return own_site
    if not right:
        return set()
    return {NOTHING: set(), OWN_REPLY: {SAME}, ONE: {SAME}, CONFLICTS: {DISPUTED}}.get(call.shows, own_site)


def is_logged(call, entries):
    expected = {"what": call.entry} | ({"participant_id": SAME} if call.entry == "participant" else {})
    kind = "exported" if call.entry in ("csv", "odm", "fhir", "archive", "audit_csv") else "unblinded_read"
    return (kind, "Viewer", expected) in [(kind, actor, json.loads(data)) for kind, actor, data in entries]


def difference(reply, twin_reply):
    first, second = (re.split(r"[\n,]", comparable(each)[1]) for each in (reply, twin_reply))
    pairs = zip(first, second, strict=False)
    return next((pair for pair in pairs if pair[0] != pair[1]), (reply.status_code, twin_reply.status_code))


def send(scene, call, subject, headers, csrf):
    """The reply, and the ledger entries that came of it. The scene is then as it was before."""
    places = scene.places | {"participant_id": subject, "name": "console.css", "rest": "nowhere"}

    def fill(value):
        if isinstance(value, dict):
            return {name: fill(each) for name, each in value.items()}
        return value.replace(":path}", "}").format_map(places) if isinstance(value, str) else value

    body = scene.redcap_settings() if call.body == REDCAP else fill(call.body)
    if csrf is None:
        content = {"content": call.file} if call.file else {"json": body}
    elif call.method == "POST":
        content = {"data": (body or {}) | {"csrf": csrf}, "files": call.file and {"file": ("a.csv", call.file)}}
    else:
        content = {}
    with scene.undone():
        for path, earlier in call.after:
            scene.admin("POST", fill(path), **fill(earlier))
        scene.http.cookies.clear()
        length = len(scene.ledger())
        reply = scene.http.request(call.method, fill(call.path), params=fill(call.query), headers=headers, **content)
        return reply, scene.ledger()[length:]
