"""How the service reaches REDCap: whose certificates it trusts, and through which proxy."""

import os
from functools import cache
from pathlib import Path
from ssl import SSLContext

import httpx

from iabtrial import __version__
from iabtrial.errors import InvalidInput
from iabtrial.redcap.config import is_loopback
from iabtrial.settings import Settings

TIMEOUT = httpx.Timeout(60, connect=10)


def http_client(url: httpx.URL, settings: Settings) -> httpx.Client:
    proxy = None
    if settings.redcap_proxy and url.scheme == "https":  # Over plain http, a proxy would see the token.
        proxy = settings.redcap_proxy.get_secret_value()
    try:
        return httpx.Client(
            timeout=TIMEOUT,
            follow_redirects=False,
            verify=certificates(settings.ca_file),
            proxy=proxy,
            trust_env=not is_loopback(url.host),
            headers={"Accept": "application/json", "User-Agent": f"iabtrial/{__version__}"},
        )
    except (OSError, ImportError, ValueError, httpx.InvalidURL) as error:
        cause = type(error).__name__  # The message could hold a proxy's password.
        raise InvalidInput(
            f"The service's IABTRIAL_REDCAP_PROXY, HTTPS_PROXY or SSL_CERT_FILE cannot be used ({cause})."
        ) from None


@cache
def certificates(ca_file: Path | None) -> SSLContext:
    """The public authorities, the system's own, and any in the file. OpenSSL's variables replace the first two."""
    context = httpx.create_ssl_context()
    if not (os.environ.get("SSL_CERT_FILE") or os.environ.get("SSL_CERT_DIR")):
        context.load_default_certs()
    if ca_file is not None:
        try:
            context.load_verify_locations(ca_file)
        except OSError:
            raise InvalidInput(f"IABTRIAL_CA_FILE: {ca_file} is not a readable file of PEM certificates.") from None
    return context
