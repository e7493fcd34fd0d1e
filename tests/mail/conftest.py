from contextlib import ExitStack
from functools import cache

import pytest

from tests.conftest import BACKENDS
from tests.mail.office import Office
from tests.support.mail import mailing_service


@pytest.fixture(scope="session")
def offices(new_database_url):
    with ExitStack() as stack:
        yield cache(lambda backend: Office(*stack.enter_context(mailing_service(new_database_url(backend)))))


@pytest.fixture(params=BACKENDS)
def office(request, offices):
    return offices(request.param)


@pytest.fixture
def sqlite_office(offices):
    return offices("sqlite")
