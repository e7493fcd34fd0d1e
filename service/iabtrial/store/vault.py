"""Encrypts a stored secret under IABTRIAL_SECRET_KEY."""

import hashlib
import os
from base64 import b64decode, b64encode
from collections.abc import Sequence
from functools import lru_cache

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from pydantic import SecretStr

from iabtrial.errors import Conflict
from iabtrial.text import canonical

MIN_KEY = 16
_VERSION = "v1"


def require_key(key: SecretStr | None, what: str) -> SecretStr:
    if key is None or len(key) < MIN_KEY:
        raise Conflict(
            f"IABTRIAL_SECRET_KEY, which encrypts {what}, is {'too short' if key else 'not set'}. Set it "
            f"to the same random text of at least {MIN_KEY} characters on every replica, and restart the service."
        )
    return key


def seal(key: SecretStr, secret: SecretStr, context: Sequence[str]) -> str:
    """Encrypt a secret. It decrypts only with the same `context`, so it is of no use in another row."""
    salt, nonce = os.urandom(16), os.urandom(12)
    sealed = _cipher(key, salt).encrypt(nonce, secret.get_secret_value().encode(), canonical(context).encode())
    return ":".join([_VERSION, *(b64encode(part).decode() for part in (salt, nonce, sealed))])


def is_sealed(stored: str) -> bool:
    return stored.startswith(f"{_VERSION}:")


def unseal(key: SecretStr, stored: str, context: Sequence[str]) -> SecretStr | None:
    """Decrypt a secret, or give None unless it was sealed with this key and context."""
    try:
        salt, nonce, sealed = map(b64decode, stored.split(":")[1:])
        secret = _cipher(key, salt).decrypt(nonce, sealed, canonical(context).encode())
    except (InvalidTag, ValueError):
        return None
    return SecretStr(secret.decode())


@lru_cache(maxsize=256)
def _cipher(key: SecretStr, salt: bytes) -> AESGCM:
    secret = key.get_secret_value().encode(errors="surrogateescape")
    return AESGCM(hashlib.scrypt(secret, salt=salt, n=2**14, r=8, p=1, dklen=32))
