"""A live trial's secret is random, except where the tests seed it."""

import hashlib

import pytest

from iabtrial.client import Client
from iabtrial.store.tables.trials import trials
from tests.support.processes import ADMIN_TOKEN, Server
from tests.support.seeded.sitecustomize import SEED_FILE
from tests.support.service import running_service

LIVE = {"id": "live", "arms": ["control", "drug"]}


def secret_of(service, trial):
    return service.database.find(trials, id=trial)["secret"]


def seeded(name, number):
    return hashlib.shake_256(f"{name}{'+' * number}".encode()).hexdigest(32)


@pytest.fixture(scope="module")
def shared_secret(services):
    service = services("sqlite")
    return secret_of(service, service.new_trial())


def test_the_same_live_design_never_gets_the_same_secret(new_database_url, monkeypatch):
    monkeypatch.delenv(SEED_FILE)
    found = set()
    for _ in range(2):
        with running_service(new_database_url("sqlite")) as service:
            found.add(secret_of(service, service.client.create_trial(LIVE).id))
    assert [len(secret) for secret in found] == [64, 64]


def test_a_secret_follows_from_the_name_of_the_test_or_the_shared_fixture(sqlite_service, shared_secret, request):
    assert shared_secret == seeded(f"{__name__} shared_secret 0", 1)
    for number in (1, 2):
        assert secret_of(sqlite_service, sqlite_service.new_trial()) == seeded(request.node.nodeid, number)


def test_so_it_does_in_the_workers_of_another_process(new_database_url, request):
    url = new_database_url("sqlite")
    with running_service(url) as service, Server(url, "--workers", "2") as server:
        with Client(server.url, ADMIN_TOKEN) as client:
            trial = client.create_trial(LIVE).id
        assert secret_of(service, trial) == seeded(request.node.nodeid, 1)
