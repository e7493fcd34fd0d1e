"""Whose certificates the service trusts, when it calls REDCap, a mail server or a sign-on provider."""

import os
from functools import cache
from pathlib import Path
from ssl import SSLContext

import httpx

from iabtrial.errors import InvalidInput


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
