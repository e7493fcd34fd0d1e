import gc
import os
from contextlib import ExitStack
from functools import cache

# Small matrices gain nothing from BLAS threads, and test workers would fight over the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers

from tests.shared import cannot_run, shared_data  # noqa: F401 (a fixture)

UNTIMED = {"deadline": None, "suppress_health_check": [HealthCheck.too_slow]}
settings.register_profile("quick", derandomize=True, max_examples=30, database=None, **UNTIMED)
settings.load_profile("quick")

# Hypothesis draws on the literals of each module imported so far, so a test's examples would depend on which tests its
# worker ran first. No setting turns that off.
pytest.MonkeyPatch().setattr(providers, "_get_local_constants", providers.Constants)

gc.set_threshold(50_000)  # As the command does.

BACKENDS = ["sqlite", "postgresql"]


@pytest.fixture(scope="session")
def postgres():
    from tests.support.postgres import ABSENT, PROGRAMS, Postgres

    if PROGRAMS is None:
        cannot_run(ABSENT)
    with Postgres() as server:
        yield server


@pytest.fixture(scope="session")
def new_database_url(request, tmp_path_factory):
    """Makes the URL of an empty database of either kind."""

    def make(backend):
        if backend == "postgresql":
            return request.getfixturevalue("postgres").new_database()
        return f"sqlite:///{tmp_path_factory.mktemp('database')}/iabtrial.db"

    return make


@pytest.fixture(params=BACKENDS)
def database_url(request, new_database_url):
    """An empty database for this test alone, once of each kind."""
    return new_database_url(request.param)


@pytest.fixture(scope="session")
def services(new_database_url):
    from tests.support.service import running_service

    with ExitStack() as stack:
        yield cache(lambda backend: stack.enter_context(running_service(new_database_url(backend))))


@pytest.fixture(params=BACKENDS)
def service(request, services):
    """A running service that tests share, once on each kind of database."""
    return services(request.param)


@pytest.fixture
def sqlite_service(services):
    """The same, for tests in which the kind of database plays no part."""
    return services("sqlite")


@pytest.fixture(scope="module")
def browser():
    from tests.support.browser import CHROMIUM, chromium

    if CHROMIUM is None:
        cannot_run("No browser: put chromium on PATH to run the console's journeys.")
    with chromium() as browser:
        yield browser


@pytest.fixture
def person(browser, sqlite_service):
    from tests.support.browser import DESKTOP
    from tests.support.person import Person

    with browser.new_context(viewport=DESKTOP, timezone_id="Asia/Tokyo", reduced_motion="reduce") as context:
        person = Person(context, sqlite_service.url)
        yield person
        assert not person.faults


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The quick run leaves out the browser, and the PostgreSQL twin of each test that runs on both databases."""
    for item in items:
        parameters = item.callspec.params.values() if hasattr(item, "callspec") else ()
        is_twin = any(isinstance(each, str) and each == "postgresql" for each in parameters)
        if is_twin or "browser" in item.fixturenames:
            item.add_marker(pytest.mark.slow)
