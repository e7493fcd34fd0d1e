"""A service that signs on with a real OpenID provider on loopback."""

import os
from contextlib import contextmanager
from unittest import mock

import httpx
from oidc_provider_mock import run_server_in_thread

from tests.support.service import running_service


@contextmanager
def provider():
    with mock.patch.dict(os.environ, AUTHLIB_INSECURE_TRANSPORT="1"), run_server_in_thread() as server:
        yield f"http://localhost:{server.server_port}"


def service_with(issuer, database_url):
    return running_service(database_url, oidc_issuer=issuer, oidc_client_id="iabtrial", oidc_client_secret="secret")


def describe(issuer, subject, **claims):
    httpx.put(f"{issuer}/users/{subject}", json=claims).raise_for_status()
