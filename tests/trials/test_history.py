"""A participant's history, and the audit trail's filters and download."""

import csv
import io
from datetime import UTC, datetime, timedelta

import pytest

from iabtrial.client import Client
from iabtrial.errors import NotFound
from iabtrial.store.ledger import GENESIS, entry_hash
from tests.support.service import refused
from tests.trials.test_recruitment import assign_days_ago

KINDS = ["assigned", "recorded", "baseline_corrected", "corrected"]


def client_as(service, role, trial, site=None, name=None):
    return Client(service.url, service.client.issue_token(name or role, role, trial_id=trial, site=site).token)


@pytest.fixture
def trial(service):
    trial = service.new_trial(sites=["Leeds", "York"])
    with client_as(service, "coordinator", trial, "Leeds", "=Nurse") as nurse:
        nurse.assign(trial, "L-1")
        nurse.assign(trial, "L-10")
        nurse.record(trial, "L-1", treatment="low", outcome=41.5)
    service.client.correct_baseline(trial, "L-1", "Mistyped", revision=1, new_participant_id="L-2")
    service.client.record(trial, "L-2", outcome=45.1, reason="It was not 41.5", revision=2)
    return trial


def test_a_history_follows_a_corrected_id_and_shows_what_its_reader_may_see(service, trial):
    with client_as(service, "coordinator", trial, "Leeds") as nurse:
        history = nurse.history(trial, "L-2")
    assert [each.kind for each in history] == KINDS
    assert history[0].after.keys() == {"participant_id", "site", "strata", "arm"}
    assert (history[2].before["participant_id"], history[2].after["participant_id"]) == ("L-1", "L-2")
    assert (history[3].before["outcome"], history[3].reason) == (41.5, "It was not 41.5")
    with client_as(service, "manager", trial) as manager:
        blinded = manager.history(trial, "L-2")
    assert [(each.kind, each.reason) for each in blinded] == [(kind, None) for kind in KINDS]
    assert {name for each in blinded for name in each.before | each.after} == {"participant_id", "site", "status"}
    with client_as(service, "coordinator", trial, "York") as stranger, pytest.raises(NotFound):
        stranger.history(trial, "L-2")


def test_the_audit_trail_filters_by_participant_person_and_date(service, trial, monkeypatch):
    def kinds(**filters):
        return [entry.kind for entry in service.client.audit(trial, **filters)]

    service.client.participant(trial, "L-2")
    assert kinds(participant_id="l-2") == kinds(participant_id="L-1") == [*KINDS, "unblinded_read"]
    assert kinds(actor="=nurse") == ["assigned", "assigned", "recorded"]
    assert kinds(actor="=Nurse", participant_id="L-2", kind="assigned") == ["assigned"]
    assert kinds(actor="Nobody") == []
    for days in (2, 4, 3, 5):
        assign_days_ago(service, monkeypatch, trial, days, site="York")
    since, until = (datetime.now(UTC).date() - timedelta(days) for days in (4, 3))
    assert kinds(since=since, until=until) == ["assigned"] * 2
    path = f"/trials/{trial}/audit?until={until}"
    first = service.http.get(f"{path}&limit=1").json()
    rest = service.http.get(f"{path}&after={first['next']}").json()
    assert [each["data"]["participant_id"] for each in first["items"] + rest["items"]] == ["D5", "D4", "D3"]
    for query, words in [("since=1", "date"), (f"since={until}&until={since}", "after"), ("participant_id=X", "'X'")]:
        refused(service.http.get(f"/trials/{trial}/audit?{query}"), 422, words)


def test_an_open_trials_audit_trail_downloads_whole(service, trial):
    rows = list(csv.DictReader(io.StringIO(service.client.audit_csv(trial).decode())))
    assert "'=Nurse" in {row["actor"] for row in rows}
    head = GENESIS
    for row in rows:
        stored = {"chain": trial, "position": int(row["position"]), "actor": row["actor"].removeprefix("'")}
        head = entry_hash(head, row | stored)
    assert (head, rows[-1]["kind"]) == (service.client.trial(trial).ledger_head, "exported")
    assert service.client.audit_csv(trial, participant_id="L-10").count(b"\n") == 2
