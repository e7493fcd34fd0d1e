"""A hospital's own certificate authority, and a proxy. Both are made here, on loopback."""

import select
import socket
import ssl
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from pydantic import SecretStr

from iabtrial.errors import InvalidInput
from iabtrial.redcap.api import Api, RedcapError
from iabtrial.settings import Settings
from iabtrial.tls import certificates
from tests.support.certificates import self_signed
from tests.support.redcap import Redcap


@pytest.fixture
def hospital(tmp_path, monkeypatch):
    """A project behind a certificate that signs itself, and the file of that certificate."""
    for name in ("SSL_CERT_FILE", "SSL_CERT_DIR"):
        monkeypatch.delenv(name, raising=False)
    project = Redcap()
    project.tls, public = self_signed(tmp_path)
    certificates.cache_clear()
    with project:
        yield project, public
    certificates.cache_clear()


@contextmanager
def proxy_to(port):
    """Its URL, and what it was asked for. It tunnels to this one port, whatever it is asked."""
    asked = []

    class Tunnel(BaseHTTPRequestHandler):
        def do_CONNECT(self):
            asked.append((self.path, self.headers["Proxy-Authorization"]))
            with socket.create_connection(("127.0.0.1", port)) as far:
                self.wfile.write(b"HTTP/1.1 200 OK\r\n\r\n")
                other = {far: self.connection, self.connection: far}
                while ready := select.select(list(other), [], [], 30)[0]:
                    data = ready[0].recv(65536)
                    if not data:
                        return
                    other[ready[0]].sendall(data)

    with ThreadingHTTPServer(("127.0.0.1", 0), Tunnel) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield f"http://user:hunter2@127.0.0.1:{server.server_port}", asked
        finally:
            server.shutdown()


def title(project, **settings):
    with Api(project.url, SecretStr(project.token), Settings(**settings)) as api:
        return api.project()["project_title"]


def test_an_unknown_authority_is_refused_with_the_setting_that_trusts_it(hospital):
    project, authority = hospital
    with pytest.raises(RedcapError, match="IABTRIAL_CA_FILE"):
        title(project)
    assert project.calls == []
    assert title(project, ca_file=authority) == "Dose finding"
    with pytest.raises(InvalidInput, match=r"IABTRIAL_CA_FILE.*PEM"):
        title(project, ca_file=authority.with_name("key.pem"))


def test_the_systems_store_is_trusted(hospital, monkeypatch):
    project, authority = hospital
    monkeypatch.setattr(ssl.SSLContext, "set_default_verify_paths", lambda self: self.load_verify_locations(authority))
    assert title(project) == "Dose finding"


def test_calls_go_through_the_proxy_but_never_in_the_clear(hospital, project):
    secure, authority = hospital
    with proxy_to(secure.port) as (url, asked):
        assert title(secure, ca_file=authority, redcap_proxy=url) == title(project, redcap_proxy=url)
    assert asked == [(f"127.0.0.1:{secure.port}", "Basic dXNlcjpodW50ZXIy")]
    with pytest.raises(InvalidInput, match="IABTRIAL_REDCAP_PROXY") as caught:
        title(secure, redcap_proxy=url.replace("http", "ftp"))
    assert "hunter2" not in caught.value.message
