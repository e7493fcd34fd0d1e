"""Real processes on loopback. `benchmarks.failures` runs the first three at full length."""

import json
import signal
import sqlite3
import threading
from contextlib import closing

import httpx
import psycopg
import pytest

from iabtrial.client import Client
from iabtrial.errors import Unavailable
from tests.support.failures import replicas_share_a_trial, survives_crashes
from tests.support.postgres import Postgres
from tests.support.processes import ADMIN_TOKEN, Server
from tests.support.service import bearer, refused, running_service


@pytest.mark.slow
def test_three_replicas_and_32_clients_leave_one_row_each(database_url):
    assert replicas_share_a_trial(database_url, replicas=3, clients=32, participants=40) == 40


@pytest.mark.slow
def test_nothing_is_lost_or_doubled_when_the_service_is_killed_on_sqlite(tmp_path):
    assert_all_were_tried(survives_crashes(f"sqlite:///{tmp_path}/db", kills=4, sites=3))


@pytest.mark.slow
def test_nothing_is_lost_or_doubled_when_the_service_and_postgresql_are_killed():
    with Postgres() as postgres:
        assert_all_were_tried(survives_crashes(postgres.url(), kills=4, sites=3, postgres=postgres, database_crashes=1))


def assert_all_were_tried(run):
    assert set(run.during) == {"assignment", "look", "import", "mail"}
    assert run.participants >= 30 and run.letters > run.looks >= 2


def test_the_service_says_when_postgresql_is_down_and_recovers_by_itself():
    with Postgres() as postgres, running_service(postgres.url()) as service:
        trial = service.new_trial()
        postgres.crash()
        for reply in (
            service.http.get("/healthz"),
            service.http.post(f"/trials/{trial}/assign", json={"participant_id": 1}),
        ):
            refused(reply, 503)
            assert int(reply.headers["Retry-After"]) > 0
        with Client(service.url, ADMIN_TOKEN, retry_seconds=0) as impatient, pytest.raises(Unavailable):
            impatient.assign(trial, "1")
        restart = threading.Timer(0.3, postgres.start)
        restart.start()
        assert service.client.assign(trial, "1").participant_id == "1"
        restart.join()
        assert service.http.get("/healthz").status_code == 200


def test_a_busy_database_gives_503_and_uses_no_draw(database_url, monkeypatch):
    monkeypatch.setattr("iabtrial.store.database.WAIT_SECONDS", 1)
    with running_service(database_url) as service:
        trial, path = service.new_trial(), service.database.path
        with closing(sqlite3.connect(path) if path else psycopg.connect(database_url)) as other:
            other.execute("UPDATE trials SET status = status")
            refused(service.http.post(f"/trials/{trial}/assign", json={"participant_id": 1}), 503, "busy")
        assert service.http.post(f"/trials/{trial}/assign", json={"participant_id": 1}).status_code == 201


def test_logs_and_metrics_hold_no_trial_data(tmp_path):
    with Server(f"sqlite:///{tmp_path}/db", "--workers", "2") as server, Client(server.url, ADMIN_TOKEN) as client:
        client.create_trial({"id": "t", "arms": ["Aspirin", "Heparin"]})
        client.assign("t", "Patient-77")
        client.record("t", "Patient-77", treatment="Heparin", outcome=4321.125)
        client.participant("t", "Patient-77")
        for path in ("/Patient-77", "/trials/t/participants?search=Patient-77", f"/trials/{ADMIN_TOKEN}"):
            reply = httpx.get(server.url + path, headers=bearer(ADMIN_TOKEN) | {"X-Request-ID": "trace-1"})
        for _ in range(6):
            httpx.get(f"{server.url}/healthz")
        with closing(sqlite3.connect(tmp_path / "db")) as other, other:
            other.execute("UPDATE trials SET status = 'open', design = 'Heparin Patient-77'")
        crash = httpx.get(f"{server.url}/trials/t", headers=bearer(ADMIN_TOKEN))
        metrics = client.request("GET", "/metrics").text
        server.kill(signal.SIGTERM)
        log = server.log()
    lines = [json.loads(line) for line in log.splitlines()]
    assert reply.headers["X-Request-ID"] == "trace-1"
    assert [line["status"] for line in lines if line.get("request_id") == "trace-1"] == [404, 200, 404]
    [failure] = [line for line in lines if line.get("request_id") == crash.headers["X-Request-ID"]]
    assert (failure["route"], failure["status"], failure["error"]) == ("/trials/{trial_id}", 500, "ValidationError")
    assert 'iabtrial_request_seconds_count{method="GET",route="/healthz",status="200"} 7.0' in metrics
    for secret in (ADMIN_TOKEN, "Patient-77", "Aspirin", "Heparin", "4321.125"):
        assert secret not in log + metrics
