"""Settings, from environment variables that start with IABTRIAL_."""

import re
from pathlib import Path
from typing import Literal, Self
from urllib.parse import urlsplit

from pydantic import Field, SecretStr, ValidationError, model_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from iabtrial.errors import Conflict, InvalidInput
from iabtrial.text import email_key

_LOOPBACK = ("localhost", "127.0.0.1", "::1")


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="IABTRIAL_", env_ignore_empty=True, str_strip_whitespace=True)

    database_url: SecretStr = SecretStr("sqlite:///iabtrial.db")
    admin_token: SecretStr | None = None
    secret_key: SecretStr | None = None
    """Encrypts REDCap tokens, which need it, and the keys of second factors."""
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
    smtp_host: str | None = None
    """A mail server. It turns on mail, which also needs `mail_from` and `public_url`."""
    smtp_port: int | None = Field(None, ge=1, le=65535)
    smtp_security: Literal["starttls", "tls", "none"] = "starttls"
    smtp_username: str | None = None
    smtp_password: SecretStr | None = None
    mail_from: str | None = None

    @property
    def sends_mail(self) -> bool:
        return self.smtp_host is not None

    def require_mail(self) -> None:
        if not self.sends_mail:
            raise Conflict("This service sends no mail. An admin can make a link, and pass it on.")

    @model_validator(mode="after")
    def _check_mail(self) -> Self:
        if self.smtp_host is None:
            return self
        if not re.fullmatch(r"[\w-]{1,63}(\.[\w-]{1,63})*\.?|[0-9a-f]*:[0-9a-f]*:[0-9a-f:]+", self.smtp_host):
            raise InvalidInput("IABTRIAL_SMTP_HOST must be a host alone. Put its port in IABTRIAL_SMTP_PORT.")
        if email_key(self.mail_from or "") is None:
            raise InvalidInput("Mail needs IABTRIAL_MAIL_FROM: one address alone, such as trials@example.org.")
        if not re.match(r"https?://[^/\s]", self.public_url or ""):
            raise InvalidInput("Mail needs IABTRIAL_PUBLIC_URL, such as https://trial.example.org, for its links.")
        if self.smtp_security == "none" and self.smtp_host not in _LOOPBACK:
            raise InvalidInput("IABTRIAL_SMTP_SECURITY can be none only for localhost, since mail carries links.")
        login = [self.smtp_username, self.smtp_password and self.smtp_password.get_secret_value()]
        if any(login) and not all(part and part.isascii() for part in login):
            raise InvalidInput("Set both IABTRIAL_SMTP_USERNAME and IABTRIAL_SMTP_PASSWORD, in ASCII, or neither.")
        return self

    @model_validator(mode="after")
    def _check_sign_on(self) -> Self:
        given = [self.oidc_issuer, self.oidc_client_id, self.oidc_client_secret]
        if any(given) and not all(given):
            raise InvalidInput("Set all of IABTRIAL_OIDC_ISSUER, _OIDC_CLIENT_ID and _OIDC_CLIENT_SECRET, or none.")
        if self.oidc_issuer and not is_protected(self.oidc_issuer):
            raise InvalidInput("IABTRIAL_OIDC_ISSUER must be an address that starts with https://.")
        return self


def is_protected(url: str) -> bool:
    """Whether what is sent there is encrypted, or never leaves this machine."""
    parts = urlsplit(url)
    return parts.scheme == "https" or (parts.scheme == "http" and parts.hostname in _LOOPBACK)


def load_settings() -> Settings:
    try:
        return Settings()
    except ValidationError as error:
        problem = error.errors()[0]
        raise InvalidInput(f"IABTRIAL_{str(problem['loc'][0]).upper()}: {problem['msg']}.") from None
