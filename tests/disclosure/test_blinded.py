"""Every route and page, called by every kind of viewer, on twin blinded trials that differ only in which arm is which.

The twins have the same draws, kit codes and outcomes, but their arms' names are rotated.
"""

import json
import re
from collections import Counter
from dataclasses import replace
from typing import get_args

import pytest

from iabtrial.domain.roles import Role
from tests.disclosure.calls import (
    API,
    BLINDED_API,
    BLINDED_CONSOLE,
    BROKEN_CODE,
    CONSOLE,
    KITS,
    MANY,
    ONE,
    RESULTS,
)
from tests.disclosure.scene import (
    MAX_PARTICIPANTS,
    NORTH,
    PENDING,
    PLANNED,
    SAME,
    SEEDS,
    SITES,
    SOUTHERN,
    TRIAL,
    Scene,
    Viewer,
    comparable,
    scene,
)
from tests.disclosure.test_every_route import is_logged, send
from tests.support.blinded import kit_list
from tests.support.console import PASSWORD
from tests.support.redcap import field

ARMS = ("placebo", "zorbamab", "quintazole")
ARM = re.compile("|".join(ARMS), re.IGNORECASE)
SHOWN, LOGGED = "shown", "logged"

# The kinds of reply in which each may learn of an arm. It is written out here, apart from the gate's own table.
_ADMIN = {RESULTS: LOGGED, KITS: LOGGED, BROKEN_CODE: LOGGED}
TOKENS = {
    "coordinator": (Viewer("coordinator", "North"), {}),
    "doctor": (Viewer("coordinator", "North", code_break=True), {BROKEN_CODE: LOGGED}),
    "manager": (Viewer("manager"), {}),
    "pharmacist": (Viewer("pharmacist"), {KITS: SHOWN}),
    "monitor": (Viewer("monitor"), _ADMIN | {ONE: LOGGED, MANY: LOGGED}),
    "admin": (Viewer("admin"), _ADMIN),
}
PEOPLE = TOKENS | {
    "blinded admin": (Viewer("admin"), {BROKEN_CODE: LOGGED}),
    "admin": (Viewer("admin", opened=True), _ADMIN),
}


class BlindedScene(Scene):
    def enrol(self):
        arms = ARMS[self.twin :] + ARMS[: self.twin]
        design = {
            "arms": arms,
            "blinding": "double",
            "sites": SITES,
            "max_participants": MAX_PARTICIPANTS,
        } | self.design
        self.admin("POST", "/trials", id=TRIAL, mode="simulation", seed=SEEDS[0], burn_in=0, **design)
        self.admin("POST", "/trials", id="another", arms=["a", "b"])
        kits = kit_list(9, arms, SITES)
        kits[1]["site"] = "North"  # The spare that calls name.
        self.admin("POST", f"/trials/{TRIAL}/kits", kits=kits)
        for number, who in enumerate([SOUTHERN, *NORTH]):
            site = "South" if who == SOUTHERN else "North"
            kit = self.admin("POST", f"/trials/{TRIAL}/assign", participant_id=who, site=site)["kit"]
            if who == SAME:
                self.places["kit"] = kit
            values = {"treatment": kit}
            if who != PENDING:
                values["outcome"] = self.outcomes[who] = float(f"{500 + 11 * number}.0625")
            self.admin("POST", "/outcome", trial_id=TRIAL, participant_id=who, **values)

    def redcap_settings(self):
        return super().redcap_settings() | {"arm": "allocation_text", "treatment": "kit_taken"}

    def dispute(self):
        self.project.fields.append(field("kit_taken", "dosing"))
        super().dispute()

    def session(self, viewer):
        headers, csrf = super().session(viewer)
        self._submit("/console/sign-in-again", password=PASSWORD)
        return headers, csrf


@pytest.fixture(scope="module")
def twins(tmp_path_factory):
    directory = tmp_path_factory.mktemp("twins")
    with scene(0, directory, PLANNED, BlindedScene) as first, scene(1, directory, PLANNED, BlindedScene) as second:
        yield first, second


def for_blinded(call):
    """A call that is written for the open-label twins, with a kit for its treatment, and an arm that is the control in
    neither of these."""
    if not isinstance(call.body, dict):
        return call
    renamed = {"treatment": {"low": "{kit}"}, "arm": {"high": ARMS[2]}}
    body = {name: renamed[name].get(value, value) if name in renamed else value for name, value in call.body.items()}
    return replace(call, body=body)


def reaches_a_trial(call):
    """Signing in, and managing people and tokens, are the same in any trial."""
    return not re.search("people|token|invite|sign|second-factor|welcome|account|/code$|/docs|openapi", call.path)


def test_every_role_is_tried():
    assert {viewer.role for viewer, _ in TOKENS.values()} == set(get_args(Role))


@pytest.mark.parametrize("name", TOKENS)
def test_the_api_gives_no_arm_away(twins, name):
    with twins[0].undone(), twins[1].undone():
        viewer, rights = TOKENS[name]
        assert_no_faults(twins, API + BLINDED_API, viewer, rights, [(each.token(viewer), None) for each in twins])


@pytest.mark.parametrize("name", PEOPLE)
@pytest.mark.slow
def test_the_console_gives_no_arm_away(twins, name):
    with twins[0].undone(), twins[1].undone():
        viewer, rights = PEOPLE[name]
        assert_no_faults(twins, CONSOLE + BLINDED_CONSOLE, viewer, rights, [each.session(viewer) for each in twins])


def assert_no_faults(twins, calls, viewer, rights, credentials):
    found, used = [], set()
    for call in map(for_blinded, filter(reaches_a_trial, calls)):
        (reply, entries), (twin_reply, _) = (
            send(each, call, SAME, *own) for each, own in zip(twins, credentials, strict=True)
        )
        right, problems = rights.get(call.shows), []
        differs = tells_apart(viewer, reply, twin_reply)
        if reply.is_server_error:
            problems.append("fails")
        if viewer.role == "pharmacist" and twins[0].told(reply.text):
            problems.append("shows outcomes")
        if right is None and viewer.role == "coordinator" and ARM.search(reply.text):
            problems.append("names an arm")
        if right is None and differs and not call.varies:
            problems.append("depends on which arm is which")
        if right is None and "salt" in reply.text.lower():
            problems.append("shows a salt")
        if right == LOGGED and differs and not logs(call, entries):
            problems.append("is not in the ledger")
        if right and comparable(reply) != comparable(twin_reply):
            used.add(call.shows)
        if rights == _ADMIN and viewer.role == "admin" and reply.is_client_error != call.refused:
            problems.append(f"is not called rightly: {reply.status_code} {reply.text[:200]}")
        found += [f"{call} {problem}" for problem in problems]
    assert not found, "\n".join(found)
    assert used >= rights.keys() - {MANY}, "a reply that may show arms shows none, so the test would miss a leak"


def tells_apart(viewer, reply, twin_reply):
    """Most viewers see the design, which lists each arm's name as often as any other's, in another order."""
    first, second = comparable(reply), comparable(twin_reply)
    if viewer.role == "coordinator" or first == second:
        return first != second
    without_names = [(status, ARM.sub("", text)) for status, text in (first, second)]
    counts = [Counter(ARM.findall(text)) for _, text in (first, second)]
    return without_names[0] != without_names[1] or counts[0] != counts[1]


def logs(call, entries):
    if call.shows == BROKEN_CODE:
        return [(kind, json.loads(data)["participant_id"]) for kind, _, data in entries] == [("code_broken", SAME)]
    return is_logged(call, entries)
