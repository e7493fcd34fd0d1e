"""A service on loopback with its own database, and short ways to set a scene in it."""

import random
import uuid
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import httpx

from iabtrial.cli.hosting import in_background
from iabtrial.client import Client
from iabtrial.identity.tokens import ensure_admin
from iabtrial.settings import Settings
from iabtrial.store.database import Database
from iabtrial.store.migrate import open_database
from tests.support.processes import ADMIN_TOKEN

SECRET_KEY = "secret-key-for-tests-0123456789abcdef"


@dataclass
class Service:
    url: str
    database_url: str
    database: Database
    client: Client
    """The typed client, as an admin."""
    http: httpx.Client
    """Raw HTTP, as an admin unless given other headers."""

    def new_trial(self, arms=("control", "low", "high"), *, draft=False, **design):
        """The ID of a new trial. Tests share a service, so each works in trials of its own."""
        return self.client.create_trial(
            {"id": f"trial-{uuid.uuid4().hex[:12]}", "arms": list(arms), **design}, draft=draft
        ).id

    def headers(self, role, trial_id=None, site=None):
        return bearer(self.client.issue_token(f"A {role}", role, trial_id=trial_id, site=site).token)


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


def admin_http(url):
    return httpx.Client(base_url=url, headers=bearer(ADMIN_TOKEN), timeout=60)


@contextmanager
def running_service(database_url, secret_key=SECRET_KEY, **settings):
    with ExitStack() as stack:
        database = open_database(database_url)
        stack.callback(database.close)
        ensure_admin(database, ADMIN_TOKEN)
        url = stack.enter_context(in_background(Settings(database_url=database_url, secret_key=secret_key, **settings)))
        client = stack.enter_context(Client(url, ADMIN_TOKEN))
        http = stack.enter_context(admin_http(url))
        yield Service(url, database_url, database, client, http)


def enrol(service, trial, count, start=0, effect=1.0):
    """Assign participants who all comply, and record outcomes in which each later arm is better by `effect`."""
    arms = service.client.trial(trial).arms
    assigned = []
    for number in range(start, start + count):
        assigned.append(arm := service.client.assign(trial, f"P{number}").arm)
        outcome = effect * arms.index(arm) + random.Random(number).gauss(0, 1)
        service.client.record(trial, f"P{number}", treatment=arm, outcome=outcome)
    return assigned


def refused(response, status, *words):
    """Assert that a response is a problem document with this status, whose detail holds these words."""
    assert response.status_code == status, response.text
    assert response.headers["content-type"] == "application/problem+json"
    problem = response.json()
    assert problem["status"] == status
    for word in words:
        assert word in problem["detail"]
    return problem
