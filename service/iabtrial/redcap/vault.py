"""Encrypts a REDCap token under IABTRIAL_SECRET_KEY."""

from pydantic import SecretStr

from iabtrial.errors import Conflict
from iabtrial.store import vault


def require_key(key: SecretStr | None) -> SecretStr:
    return vault.require_key(key, "the REDCap token")


def seal(key: SecretStr | None, token: SecretStr, trial_id: str, url: str) -> str:
    """The result opens only for this trial and address, so editing the database cannot send the token elsewhere."""
    return vault.seal(require_key(key), token, [trial_id, url])


def unseal(key: SecretStr | None, stored: str, trial_id: str, url: str) -> SecretStr:
    token = vault.unseal(require_key(key), stored, [trial_id, url])
    if token is None:
        raise Conflict(
            "The stored REDCap token does not decrypt: IABTRIAL_SECRET_KEY is not the key that it was saved with. "
            "Restore that key, or send the connection again with its token."
        )
    return token
