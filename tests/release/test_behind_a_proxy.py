"""Callers behind a reverse proxy, against `iabtrial serve` on loopback."""

import httpx
import pytest
import yaml

from tests.release.test_compose import COMPOSE, SECRETS, interpolated
from tests.support.processes import Server, iabtrial


def test_only_a_trusted_proxy_is_believed(tmp_path):
    """The scheme and the caller's address are believed together, and the cookie shows the scheme."""
    forwarded = {"X-Forwarded-For": "192.0.2.1", "X-Forwarded-Proto": "https"}
    with Server(f"sqlite:///{tmp_path}/a.db", trusted_proxies="127.0.0.2/32, ::1") as server:
        for source, believed in [("127.0.0.2", True), ("127.0.0.1", False)]:
            with httpx.Client(transport=httpx.HTTPTransport(local_address=source), trust_env=False) as http:
                cookie = http.get(f"{server.url}/console/sign-in", headers=forwarded).headers["set-cookie"]
            assert ("Secure" in cookie) == believed


@pytest.mark.parametrize("name", ["trusted_proxies", "ca_file"])
def test_a_bad_setting_is_told_at_the_start(tmp_path, name):
    done = iabtrial("serve", "--port", "0", cwd=tmp_path, **{name: "nginx"})
    assert done.returncode != 0
    assert f"IABTRIAL_{name.upper()}" in done.stderr
    assert "Traceback" not in done.stderr


def test_compose_trusts_its_gateway_and_passes_the_network_settings():
    compose = yaml.safe_load(interpolated(COMPOSE, SECRETS))
    [network] = compose["networks"]["default"]["ipam"]["config"]
    assert compose["services"]["service"]["environment"]["IABTRIAL_TRUSTED_PROXIES"] == network["gateway"]
    for name in ("IABTRIAL_TRUSTED_PROXIES", "IABTRIAL_CA_FILE", "IABTRIAL_REDCAP_PROXY"):
        assert f"{name}: ${{{name}:-" in COMPOSE
