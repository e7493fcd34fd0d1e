"""Settings, from environment variables that start with IABTRIAL_."""

from pathlib import Path
from typing import Literal

from pydantic import SecretStr, ValidationError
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


def load_settings() -> Settings:
    try:
        return Settings()
    except ValidationError as error:
        problem = error.errors()[0]
        raise InvalidInput(f"IABTRIAL_{str(problem['loc'][0]).upper()}: {problem['msg']}.") from None
