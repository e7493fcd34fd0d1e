"""How the service reaches REDCap: with which certificates, and through which proxy."""

import httpx

from iabtrial import __version__
from iabtrial.errors import InvalidInput
from iabtrial.redcap.config import is_loopback
from iabtrial.settings import Settings
from iabtrial.tls import certificates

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
