"""One person is one participant, however their ID or site is typed."""

import pytest

from iabtrial.verification.verify import verify_trial
from tests.support.service import refused


def assign(service, trial, participant_id, headers=None, **more):
    body = {"participant_id": participant_id, **more}
    return service.http.post(f"/trials/{trial}/assign", json=body, headers=headers)


def test_ids_that_read_the_same_share_one_draw(service):
    client, trial = service.client, service.new_trial()
    first = client.assign(trial, "P-001")
    for spelling in ("P-001\u200d", "P\u2013001", "p\u2212001", "P-\u0660\u0660\u0661", "P\ufe0f-001", "\u3164P-001"):
        assert client.assign(trial, spelling) == first
    assert client.record(trial, "P\u2011001", outcome=1).participant_id == "P-001"
    assert verify_trial(service.database, trial).assignments == 1


@pytest.mark.parametrize(("spelling", "cause"), [("\u200d\u3164", "visible"), ("P\u0378", "U+0378")])
def test_an_id_that_nobody_can_read_is_refused(sqlite_service, spelling, cause):
    refused(assign(sqlite_service, sqlite_service.new_trial(), spelling), 422, cause)


@pytest.mark.parametrize("ending", ["pause", "close", "full"])
def test_another_sites_id_is_refused_as_a_new_one_is_when_nobody_can_enrol(sqlite_service, ending):
    service = sqlite_service
    trial = service.new_trial(sites=["North", "South"], max_participants=1 if ending == "full" else None)
    service.client.assign(trial, "P1", site="North")
    if ending != "full":
        service.client.request("POST", f"/trials/{trial}/{ending}", json={"reason": "Review"})
    south = service.headers("coordinator", trial, "South")
    known, new = (refused(assign(service, trial, each, south), 409) for each in ("P1", "P2"))
    assert known | {"request_id": ""} == new | {"request_id": ""}
    assert assign(service, trial, "P1", service.headers("coordinator", trial, "North")).status_code == 200


def test_spellings_of_an_unlisted_site_share_a_block(sqlite_service):
    service = sqlite_service
    trial = service.new_trial(["a", "b"], policy="permuted-block:block_sizes=2", stratify_by_site=True)
    for number in range(12):
        pair = [f"North-{number}", f"north\u2013{number}" if number % 2 else f"NORTH-{number}"]
        assert {service.client.assign(trial, f"{n}-{number}", site=site).arm for n, site in enumerate(pair)} == {
            "a",
            "b",
        }
    verify_trial(service.database, trial)


@pytest.mark.parametrize(
    "design", [{"arms": ["a-b", "a\u2013b"]}, {"sites": ["A B", "A  B"]}, {"strata": {"age": ["65", "65\u200d"]}}]
)
def test_names_in_a_design_must_not_read_the_same(sqlite_service, design):
    reply = sqlite_service.http.post("/trials", json={"id": "lookalikes", "arms": ["a", "b"], **design})
    refused(reply, 422, "read the same")
