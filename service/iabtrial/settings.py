"""Settings, from environment variables that start with IABTRIAL_."""

from pathlib import Path
from typing import Literal, Self
from urllib.parse import urlsplit

from pydantic import SecretStr, ValidationError, model_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from iabtrial.errors import InvalidInput


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="IABTRIAL_", env_ignore_empty=True, str_strip_whitespace=True)

    database_url: SecretStr = SecretStr("sqlite:///iabtrial.db")
    admin_token: SecretStr | None = None
    secret_key: SecretStr | None = None
    """Encrypts EDC credentials, and is needed only for those."""
    public_url: str | None = None
    """The address at which people reach the service, for links that it hands out."""
    trusted_proxies: str | None = None
    """Addresses or networks, with commas between, whose X-Forwarded-For and X-Forwarded-Proto are believed."""
    ca_file: Path | None = None
    """PEM certificates of further authorities to trust, such as a hospital's own."""
    redcap_proxy: SecretStr | None = None
    """The proxy through which REDCap is called. Its URL can hold a password."""
    log_level: Literal["info", "warning", "error"] = "info"
    """`info` logs one line for each request."""
    oidc_issuer: str | None = None
    """An OpenID Connect provider. With the client's ID and secret, it turns on single sign-on."""
    oidc_client_id: str | None = None
    oidc_client_secret: SecretStr | None = None

    @model_validator(mode="after")
    def _whole_provider(self) -> Self:
        given = [self.oidc_issuer, self.oidc_client_id, self.oidc_client_secret]
        if any(given) and not all(given):
            raise InvalidInput("Set all of IABTRIAL_OIDC_ISSUER, _OIDC_CLIENT_ID and _OIDC_CLIENT_SECRET, or none.")
        if self.oidc_issuer and not is_protected(self.oidc_issuer):
            raise InvalidInput("IABTRIAL_OIDC_ISSUER must be an address that starts with https://.")
        return self


def is_protected(url: str) -> bool:
    """Whether what is sent there is encrypted, or never leaves this machine."""
    parts = urlsplit(url)
    return parts.scheme == "https" or (parts.scheme == "http" and parts.hostname in ("localhost", "127.0.0.1", "::1"))


def load_settings() -> Settings:
    try:
        return Settings()
    except ValidationError as error:
        problem = error.errors()[0]
        raise InvalidInput(f"IABTRIAL_{str(problem['loc'][0]).upper()}: {problem['msg']}.") from None
