"""Encrypts a REDCap token under IABTRIAL_SECRET_KEY."""

import hashlib
import os
from base64 import b64decode, b64encode
from functools import lru_cache

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from pydantic import SecretStr

from iabtrial.errors import Conflict
from iabtrial.text import canonical

MIN_KEY = 16


def require_key(key: SecretStr | None) -> SecretStr:
    if key is None or len(key) < MIN_KEY:
        raise Conflict(
            f"IABTRIAL_SECRET_KEY, which encrypts the REDCap token, is {'too short' if key else 'not set'}. Set it "
            f"to the same random text of at least {MIN_KEY} characters on every replica, and restart the service."
        )
    return key


def seal(key: SecretStr | None, token: SecretStr, trial_id: str, url: str) -> str:
    """The result opens only for this trial and address, so editing the database cannot send the token elsewhere."""
    salt, nonce = os.urandom(16), os.urandom(12)
    cipher = _cipher(require_key(key), salt)
    sealed = cipher.encrypt(nonce, token.get_secret_value().encode(), canonical([trial_id, url]).encode())
    return ":".join(["v1", *(b64encode(part).decode() for part in (salt, nonce, sealed))])


def unseal(key: SecretStr | None, stored: str, trial_id: str, url: str) -> SecretStr:
    try:
        salt, nonce, sealed = map(b64decode, stored.split(":")[1:])
        token = _cipher(require_key(key), salt).decrypt(nonce, sealed, canonical([trial_id, url]).encode())
    except (InvalidTag, ValueError):
        raise Conflict(
            "The stored REDCap token does not decrypt: IABTRIAL_SECRET_KEY is not the key that it was saved with. "
            "Restore that key, or send the connection again with its token."
        ) from None
    return SecretStr(token.decode())


@lru_cache(maxsize=256)
def _cipher(key: SecretStr, salt: bytes) -> AESGCM:
    secret = key.get_secret_value().encode(errors="surrogateescape")
    return AESGCM(hashlib.scrypt(secret, salt=salt, n=2**14, r=8, p=1, dklen=32))
