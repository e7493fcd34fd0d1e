"""Drafts, and each site's status, target and cap."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from iabtrial.client import Client
from iabtrial.errors import Conflict, InvalidInput
from iabtrial.store.migrate import open_database
from iabtrial.verification.verify import verify_trial
from tests.support.processes import ADMIN_TOKEN, Server
from tests.support.service import refused

SITES = ["Leeds", "York"]


def test_a_draft_changes_freely_and_enrols_nobody_until_it_is_opened(service):
    client, trial = service.client, service.new_trial(draft=True, mode="simulation", sites=[*SITES, "Hull"])
    refused(service.http.post(f"/trials/{trial}/assign", json={"participant_id": "1", "site": "York"}), 409, "draft")
    client.change_site(trial, "hull", cap=1)
    client.request("PATCH", f"/trials/{trial}", json={"mode": "live", "arms": ["a", "b"], "sites": SITES})
    client.request("PATCH", f"/trials/{trial}", json={"sites": [*SITES, "Hull"]})
    assert [site.cap for site in client.recruitment(trial).sites] == [None] * 3
    with pytest.raises(Conflict, match="Open it instead"):
        client.resume(trial, "Approved")
    assert client.open_trial(trial, "Approved").status == "open"
    refused(service.http.patch(f"/trials/{trial}", json={"mode": "simulation"}), 422, "never changes")
    assert client.assign(trial, "1", site="York").arm in ("a", "b")
    client.pause(trial, "Review")
    with pytest.raises(Conflict, match="only a draft"):
        client.open_trial(trial, "Approved")
    verify_trial(service.database, trial)


def test_a_seeded_draft_cannot_become_live(sqlite_service):
    trial = sqlite_service.new_trial(draft=True, mode="simulation", seed=1)
    for changes in ({"mode": "live"}, {"mode": "live", "seed": None}):
        refused(sqlite_service.http.patch(f"/trials/{trial}", json=changes), 422, "seed")


@pytest.mark.parametrize(
    ("change", "state"), [({"status": "paused"}, "paused"), ({"status": "closed"}, "closed"), ({"cap": 1}, "full")]
)
def test_a_sites_refusal_uses_no_draw_and_reveals_nothing(service, change, state):
    client = service.client
    trial, twin = (service.new_trial(sites=SITES, mode="simulation", seed=5, policy="uniform") for _ in range(2))
    for each in (trial, twin):
        first = client.assign(each, "L1", site="Leeds")
        client.assign(each, "Y1", site="York")
    client.change_site(trial, "Leeds", "Audit", **change)
    nurse, length = service.headers("coordinator", trial, "Leeds"), client.trial(trial).ledger_length
    new, elsewhere, repeat = (
        service.http.post(f"/trials/{trial}/assign", json={"participant_id": who}, headers=nurse)
        for who in ("L2", "Y1", "L1")
    )
    assert refused(new, 409) == refused(elsewhere, 409)
    assert new.json()["site_status"] == state
    assert not any(each.isdigit() for each in new.json()["detail"])
    assert (repeat.status_code, repeat.json()["arm"]) == (200, first.arm)
    assert client.trial(trial).ledger_length == length

    client.record(trial, "L1", outcome=1)
    client.assign(trial, "Y2", site="York")
    client.assign(twin, "Y2", site="York")
    client.change_site(trial, "Leeds", "Cleared", status="open", cap=None)
    arms = [[client.assign(each, f"N{n}", site="Leeds").arm for n in range(8)] for each in (trial, twin)]
    assert arms[0] == arms[1]
    verify_trial(service.database, trial)


def test_a_bad_change_to_a_site_is_refused(sqlite_service):
    client, trial = sqlite_service.client, sqlite_service.new_trial(sites=SITES)
    for who in "12":
        client.assign(trial, who, site="Leeds")
    for body, status, words in [
        ({"site": "Leeds, York"}, 422, "Valid choices"),
        ({"cap": 1}, 409, "already enrolled 2"),
        ({"cap": 0}, 422, "cap"),
        ({"cap": 5, "target": 6}, 422, "above the cap"),
        ({"cap": 5, "reason": None}, 422, "reason"),
    ]:
        reply = sqlite_service.http.post(f"/trials/{trial}/change-site", json={"site": "Leeds", "reason": "x"} | body)
        refused(reply, status, words)
    with pytest.raises(InvalidInput, match="lists no sites"):
        client.change_site(sqlite_service.new_trial(), "Leeds", "x", cap=5)


def test_a_corrected_site_moves_the_place_under_the_cap(sqlite_service):
    client, trial = sqlite_service.client, sqlite_service.new_trial(sites=SITES)
    for site in SITES:
        client.change_site(trial, site, "Agreed", cap=1)
        client.assign(trial, site, site=site)
    client.correct_baseline(trial, "Leeds", "Wrong site", revision=0, site="York", new_participant_id="Moved")
    client.assign(trial, "New", site="Leeds")
    assert client.change_site(trial, "York", "Audit", status="paused").enrolled == 2
    verify_trial(sqlite_service.database, trial)


@pytest.mark.slow
def test_caps_are_exact_with_32_clients_on_3_replicas(database_url):
    caps = {"Leeds": 7, "York": 23, "Hull": 1}
    with ExitStack() as stack:
        urls = [stack.enter_context(Server(database_url)).url for _ in range(3)]
        clients = [stack.enter_context(Client(url, ADMIN_TOKEN)) for url in urls]
        clients[0].create_trial({"id": "t", "arms": ["a", "b"], "sites": list(caps)})
        for site, cap in caps.items():
            clients[0].change_site("t", site, "Agreed", cap=cap)

        def enrol(number):
            site = list(caps)[number // 3 % 3]
            try:
                clients[number % 3].assign("t", f"P{number}", site=site)
            except Conflict as refusal:
                return refusal.details["site_status"]
            return site

        with ThreadPoolExecutor(32) as pool:
            replies = list(pool.map(enrol, range(192)))
        assert {site: replies.count(site) for site in caps} == caps
        assert replies.count("full") == 192 - 31
    database = open_database(database_url)
    assert verify_trial(database, "t").assignments == 31
    database.close()
