"""Single sign-on against a real provider. A user's claims there override those that it would put in its ID token."""

import json
import threading
import time
import uuid
from datetime import timedelta
from http.server import BaseHTTPRequestHandler, HTTPServer

import httpx
import pytest

from iabtrial.errors import Unavailable
from iabtrial.identity import sign_on
from iabtrial.identity.provider import Provider
from iabtrial.settings import Settings
from tests.support.certificates import self_signed
from tests.support.console import Page, Visitor
from tests.support.provider import describe, provider, service_with


@pytest.fixture(scope="module")
def scene(new_database_url):
    with provider() as issuer, service_with(issuer, new_database_url("sqlite")) as service:
        service.client.invite("Ann", "ann", "admin", email="Ann@example.org")
        service.client.invite("Bob", "bob", "admin", email="bob@example.org")
        yield issuer, service


def callback(issuer, visitor, query=None, **claims):
    subject = uuid.uuid4().hex
    describe(issuer, subject, **{"email": "ann@example.org", "email_verified": True} | claims)
    there = visitor.http.get("/console/sign-on", params=query, follow_redirects=False).headers["location"]
    return httpx.URL(visitor.http.post(there, data={"sub": subject}, follow_redirects=False).headers["location"])


@pytest.mark.parametrize(
    ("claims", "status", "cause"),
    [
        ({}, 200, "Create a trial"),
        ({"nonce": "other"}, 401, "nonce"),
        ({"aud": "other", "azp": "iabtrial"}, 401, "aud"),
        ({"iss": "other"}, 401, "iss"),
        ({"exp": 1}, 401, "expired"),
        ({"email_verified": False}, 403, "not verified"),
        ({"email": "stranger@example.org"}, 403, "No active account"),
    ],
)
def test_only_a_sound_token_for_an_invited_person_gets_in(scene, claims, status, cause):
    issuer, service = scene
    visitor = Visitor(service.url)
    page = Page(visitor.http.get(callback(issuer, visitor, **claims)))
    assert (page.status, cause in page.text) == (status, True), page.text
    assert (visitor.get("/console/people").url.path == "/console/people") == (status == 200)


def test_a_token_that_lists_hundreds_of_groups_gets_in(scene):
    issuer, service = scene
    visitor = Visitor(service.url)
    groups = [f"CN=Ward {number},OU=Groups,DC=hospital,DC=example,DC=org" for number in range(500)]
    page = Page(visitor.http.get(callback(issuer, visitor, groups=groups)))
    assert (page.status, "Create a trial" in page.text) == (200, True), page.text


def test_a_state_works_once_and_only_in_its_browser(scene):
    issuer, service = scene
    visitor = Visitor(service.url)
    url = callback(issuer, visitor)
    assert Visitor(service.url).http.get(url).status_code == 401
    assert visitor.http.get(url.copy_set_param("state", "other")).status_code == 401
    assert [visitor.http.get(url).status_code for _ in range(2)] == [200, 401]


def test_a_state_expires(scene, monkeypatch):
    issuer, service = scene
    visitor = Visitor(service.url)
    url = callback(issuer, visitor)
    monkeypatch.setattr(sign_on, "LIFETIME", timedelta(0))
    assert "out of date" in visitor.http.get(url).text


def test_a_disabled_person_cannot_sign_on(scene):
    issuer, service = scene
    person = service.client.invite("Cy", "cy", "admin", email="cy@example.org")
    service.client.request("POST", f"/people/{person.id}/disable")
    visitor = Visitor(service.url)
    page = Page(visitor.http.get(callback(issuer, visitor, email="cy@example.org")))
    assert (page.status, "No active account" in page.text) == (403, True)


def test_signing_in_again_needs_the_same_person_just_now(scene):
    issuer, service = scene
    visitor, now = Visitor(service.url), int(time.time())
    visitor.http.get(callback(issuer, visitor))
    for claims, confirmed in [
        ({"auth_time": now - 3600}, False),
        ({"auth_time": now, "email": "bob@example.org"}, False),
        ({"auth_time": now}, True),
    ]:
        visitor.http.get(callback(issuer, visitor, {"again": 1}, **claims))
        assert ("Scan this" in visitor.get("/console/second-factor/new").text) == confirmed


def test_a_provider_that_is_down_is_named_as_the_cause(new_database_url):
    with provider() as issuer:
        pass
    with service_with(issuer, new_database_url("sqlite")) as service:
        page = Visitor(service.url).get("/console/sign-on")
        assert (page.status, "provider is not answering" in page.text) == (503, True)


@pytest.mark.parametrize(
    ("metadata", "cause"),
    [({"issuer": "https://other.invalid"}, "another issuer"), ({"token_endpoint": "http://id.invalid"}, "https")],
)
def test_a_provider_must_be_the_configured_one_and_use_https(metadata, cause):
    issuer = "https://id.invalid"
    transport = httpx.MockTransport(lambda request: httpx.Response(200, json={"issuer": issuer} | metadata))
    with httpx.Client(transport=transport) as http, pytest.raises(Unavailable, match=cause):
        Provider(issuer, "id", "secret", None)._metadata(http)


def test_a_provider_with_the_hospitals_own_certificate(tmp_path):
    class Metadata(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.end_headers()
            self.wfile.write(json.dumps({"issuer": issuer, "authorization_endpoint": f"{issuer}/ask"}).encode())

    def begin(**settings):
        given = Settings(oidc_issuer=issuer, oidc_client_id="id", oidc_client_secret="secret", **settings)
        return Provider.configured(given).authorisation_url(issuer, "state", "nonce", "v" * 43, again=False)

    context, ca_file = self_signed(tmp_path)
    with HTTPServer(("127.0.0.1", 0), Metadata) as server:
        server.socket = context.wrap_socket(server.socket, server_side=True)
        issuer = f"https://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            with pytest.raises(Unavailable, match="IABTRIAL_CA_FILE"):
                begin()
            assert begin(ca_file=ca_file).startswith(f"{issuer}/ask?")
        finally:
            server.shutdown()
