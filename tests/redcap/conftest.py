from contextlib import ExitStack, suppress

import pytest

from iabtrial.errors import NotFound
from tests.redcap.study import Study
from tests.support.redcap import Redcap


@pytest.fixture
def project():
    with Redcap() as project:
        yield project


def _studies(service):
    with ExitStack() as stack:

        def disconnect(trial):
            with suppress(NotFound):  # The service is shared, and must not go on calling a port that is given up.
                service.client.disconnect_redcap(trial, "End of the test")

        def make(design=None, **project):
            study = Study(service.client, service.new_trial(**design or {}), stack.enter_context(Redcap(**project)))
            stack.callback(disconnect, study.trial)
            return study

        yield make


@pytest.fixture
def new_study(service):
    """Makes a trial and a project that are not yet connected, once on each kind of database."""
    yield from _studies(service)


@pytest.fixture
def new_sqlite_study(sqlite_service):
    """The same, for tests in which the kind of database plays no part."""
    yield from _studies(sqlite_service)


@pytest.fixture
def study(new_study):
    return new_study().connect()
