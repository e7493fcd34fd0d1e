"""Whose certificates the service trusts, when it calls REDCap, a mail server or a sign-on provider."""

import os
from functools import cache
from pathlib import Path
from ssl import SSLCertVerificationError, SSLContext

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


def is_untrusted(error: BaseException | None) -> bool:
    """Whether a call failed because the other side's certificate could not be verified."""
    while error is not None and not isinstance(error, SSLCertVerificationError):
        error = error.__cause__ or error.__context__
    return error is not None
