"""How the key of a second factor is stored: sealed for its person, whenever IABTRIAL_SECRET_KEY is set."""

from pydantic import SecretStr

from iabtrial.errors import Conflict
from iabtrial.store import vault


def stored_form(secret_key: SecretStr | None, key: str, person_id: str) -> str:
    """`key` may be sealed already."""
    if secret_key is None or vault.is_sealed(key):
        return key
    return vault.seal(vault.require_key(secret_key, "second factors"), SecretStr(key), _place(person_id))


def opened(secret_key: SecretStr | None, stored: str, person_id: str) -> str:
    if not vault.is_sealed(stored):
        return stored
    key = None if secret_key is None else vault.unseal(secret_key, stored, _place(person_id))
    if key is None:
        raise Conflict(
            "The service cannot check your app's codes: IABTRIAL_SECRET_KEY is not the key that yours was saved with. "
            "Use a recovery code, and tell your admin."
        )
    return key.get_secret_value()


def _place(person_id: str) -> list[str]:
    return ["second factor", person_id]
