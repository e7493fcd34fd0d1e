"""Which reads are logged, and what a preview tells of recorded values."""

import json
from dataclasses import replace
from datetime import timedelta

import pytest

from iabtrial.domain.events import read_event
from iabtrial.domain.roles import Actor
from iabtrial.errors import Forbidden, VerificationFailed
from iabtrial.files.importing.outcomes import import_file
from iabtrial.text import canonical
from iabtrial.trials import listing, results
from iabtrial.verification.verify import verify_trial
from tests.support.console import signed_in

BLINDED_ADMIN = Actor("person:1", "Blinded admin", "admin", blinded=True)
PEOPLE = [f"P{number}" for number in range(12)]


def reads(service, trial):
    found = [entry.data for entry in service.client.audit(trial) if entry.kind == "unblinded_read"]
    return [data.get("participant_id", data["what"]) for data in found if data["what"] != "audit"]


def trial_of(service, outcomes):
    trial = service.new_trial(outcome={"kind": "binary"})
    for who in PEOPLE:
        service.client.assign(trial, who)
    rows = "".join(f"{who},{outcome}\n" for who, outcome in zip(PEOPLE, outcomes, strict=True))
    service.client.import_file(trial, f"id,outcome\n{rows}".encode())
    return trial


def test_each_participant_that_a_monitor_reads_is_named_in_the_ledger_even_after_the_lock(service):
    trial = trial_of(service, [0] * 12)
    service.client.close_trial(trial, "Full")
    service.client.lock(trial, "Clean")
    headers = service.headers("monitor", trial)
    for who in ("p1", "P1", "P2", "Nobody", "P1"):
        service.http.get(f"/trials/{trial}/participants/{who}", headers=headers)
    assert reads(service, trial) == ["P1", "P2", "P1"]
    verify_trial(service.database, trial)


def test_a_repeated_read_shares_an_entry_only_for_the_same_reader_within_a_minute(sqlite_service, monkeypatch):
    service, trial = sqlite_service, trial_of(sqlite_service, [0] * 12)
    first, second = (Actor(f"person:{number}", "A monitor", "monitor", trial) for number in (1, 2))
    for reader in (first, first, second, second, first):
        listing.get_participant(service.database, reader, trial, "P1")
    monkeypatch.setattr("iabtrial.trials.disclosure.reads._SAME_READ", timedelta(0))
    listing.get_participant(service.database, first, trial, "P1")
    entries = [entry for entry in service.client.audit(trial) if entry.data.get("what") == "participant"]
    assert [entry.actor_id for entry in entries] == [first.id, second.id, first.id, first.id]


def test_every_read_of_the_results_has_its_own_entry(sqlite_service):
    trial = trial_of(sqlite_service, [0] * 12)
    for _ in range(2):
        sqlite_service.client.estimates(trial)
    assert reads(sqlite_service, trial) == ["estimates"] * 2


def test_a_request_that_changes_nothing_is_a_read_unless_it_is_a_retry(service):
    client, trial = service.client, service.new_trial()
    nurse = service.headers("coordinator", trial)
    for who in ("P1", "P_", "Zoë"):
        client.assign(trial, who)
    for _ in range(2):
        client.record(trial, "P_", outcome=1)
        client.withdraw(trial, "Zoë", "Moved")
        service.http.post("/outcome", json={"trial_id": trial, "participant_id": "P1", "outcome": 2}, headers=nurse)
    assert reads(service, trial) == []
    assert client.reinstate(trial, "P1", "Only looking").outcome == 2
    assert reads(service, trial) == ["P1"]


def test_the_gate_itself_refuses_a_blinded_admin_and_a_role_that_it_does_not_know(sqlite_service):
    database, trial = sqlite_service.database, trial_of(sqlite_service, [0] * 12)
    with pytest.raises(Forbidden, match="A blinded admin may not see unblinded results"):
        results.estimates(database, BLINDED_ADMIN, trial)
    with pytest.raises(Forbidden, match="side by side"):
        listing.list_participants(database, BLINDED_ADMIN, trial, listing.ParticipantQuery())
    with pytest.raises(Forbidden, match="may not see a participant's arm"):
        listing.get_participant(database, replace(BLINDED_ADMIN, role="porter", trial_id=trial), trial, "P1")
    assert reads(sqlite_service, trial) == []


@pytest.mark.parametrize("reason", [None, "A test"])
def test_a_file_of_ones_does_not_list_everyone_whose_outcome_is_zero(sqlite_service, reason):
    file = ("id,received,outcome\n" + "".join(f"{who},,1\n" for who in PEOPLE)).encode()
    previews = []
    for rest in ([0, 0, 0, 1, 1, 1, 1], [1, 1, 1, 1, 0, 0, 0]):
        trial = trial_of(sqlite_service, [0] * 5 + rest)
        previews.append(import_file(sqlite_service.database, BLINDED_ADMIN, trial, file, dry_run=True, reason=reason))
        assert reads(sqlite_service, trial) == ["import_preview"]
    assert previews[0] == previews[1]
    assert [each.participant_id for each in previews[0].changes + previews[0].problems] == PEOPLE[:5]
    assert "first 5 are named and 3 more" in previews[0].notes[-1]


def test_rows_that_fill_a_gap_are_all_listed_and_unnamed_corrections_are_saved_too(sqlite_service):
    trial = trial_of(sqlite_service, [0] * 8 + [1] * 4)
    nurse = signed_in(sqlite_service.http, "coordinator", trial)
    file = "id,received,outcome\n" + "".join(f"{who},low,1\n" for who in PEOPLE)
    form = nurse.get(f"/console/trials/{trial}/upload")
    preview = nurse.submit(form, {"reason": "Source check"}, files={"file": ("a.csv", file)})
    assert "New values 4 Corrections 8" in preview.text
    assert "P4 Correction low Yes (1) 7 P5 low 8 P6 low 9 P7 low 10 P8 low 11 P9 low" in preview.text
    assert "No (0)" not in preview.text

    save = {"save": preview.find('name="save" value="(.*?)"')}
    other = {"file": ("a.csv", file.replace("P7,low,1", "P7,low,0").replace("P8,low,1", "P8,low,0"))}
    assert "changed since the preview" in nurse.submit(preview, save, files=other).text
    assert "a.csv is saved" in nurse.submit(preview, save).text
    assert {(each.treatment, each.outcome) for each in sqlite_service.client.participants(trial)} == {("low", 1)}


@pytest.mark.parametrize("row", ["P1,0", "P1,1"], ids=["a right guess", "a refused one"])
def test_an_admins_dry_run_that_tests_a_guess_is_logged(sqlite_service, row):
    trial = trial_of(sqlite_service, [0] * 12)
    assert reads(sqlite_service, trial) == []
    sqlite_service.http.post(f"/trials/{trial}/import?dry_run=true", content=f"id,outcome\n{row}")
    assert reads(sqlite_service, trial) == ["import_preview"]


@pytest.mark.parametrize(
    ("kind", "data"),
    [
        ("unblinded_read", {"what": "anything"}),
        ("unblinded_read", {"what": "csv"}),
        ("exported", {"what": "audit"}),
        ("unblinded_read", {"what": "participant"}),
        ("unblinded_read", {"what": "audit", "participant_id": "P1"}),
        ("unblinded_read", {"what": "audit", "participant_id": None}),
    ],
    ids=json.dumps,
)
def test_an_entry_for_a_read_that_the_service_never_makes_is_refused(kind, data):
    with pytest.raises(VerificationFailed, match="do not fit"):
        read_event(kind, canonical(data))
