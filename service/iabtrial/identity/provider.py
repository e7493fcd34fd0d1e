"""An OpenID Connect provider: the code flow with PKCE, and the checks on its ID token."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self
from urllib.parse import quote

import httpx
from authlib.oauth2.rfc6749.parameters import prepare_grant_uri
from authlib.oauth2.rfc7636 import create_s256_code_challenge
from authlib.oidc.core import CodeIDToken
from joserfc import jwt
from joserfc.errors import JoseError
from joserfc.jwk import KeySet
from joserfc.jws import JWSRegistry

from iabtrial.errors import Unauthenticated, Unavailable
from iabtrial.settings import Settings, is_protected
from iabtrial.tls import certificates, is_untrusted

LEEWAY_SECONDS = 60
_TIMEOUT_SECONDS = 5
_ALGORITHMS = [family + bits for family in ("RS", "PS", "ES") for bits in ("256", "384", "512")]
_CALLERS = threading.BoundedSemaphore(8)
"""Limits the calls in progress, so that a provider that hangs cannot hold the threads that enrolment needs."""


@dataclass(frozen=True)
class Provider:
    issuer: str
    client_id: str
    client_secret: str = field(repr=False)
    ca_file: Path | None

    @classmethod
    def configured(cls, settings: Settings) -> Self | None:
        if settings.oidc_issuer is None or settings.oidc_client_id is None or settings.oidc_client_secret is None:
            return None
        secret = settings.oidc_client_secret.get_secret_value()
        return cls(settings.oidc_issuer, settings.oidc_client_id, secret, settings.ca_file)

    def authorisation_url(self, callback: str, state: str, nonce: str, verifier: str, *, again: bool) -> str:
        with _calling(self.ca_file) as http:
            endpoint = self._metadata(http)["authorization_endpoint"]
        options = {"nonce": nonce, "code_challenge": create_s256_code_challenge(verifier)}
        options["code_challenge_method"] = "S256"
        if again:
            options |= {"prompt": "login", "max_age": "0"}
        return str(prepare_grant_uri(endpoint, self.client_id, "code", callback, "openid email", state, **options))

    def claims(self, callback: str, code: str, nonce: str, verifier: str) -> dict[str, Any]:
        """What the provider says of the person who was given this code."""
        with _calling(self.ca_file) as http:
            metadata = self._metadata(http)
            tokens = self._redeem(http, metadata, {"code": code, "redirect_uri": callback, "code_verifier": verifier})
            claims = self._verified_claims(tokens, _document(http.get(metadata["jwks_uri"])), nonce)
            if "email" not in claims and "userinfo_endpoint" in metadata:
                bearer = {"Authorization": f"Bearer {tokens['access_token']}"}
                details = _document(http.get(metadata["userinfo_endpoint"], headers=bearer))
                if details.get("sub") == claims["sub"]:
                    claims |= {name: details.get(name) for name in ("email", "email_verified")}
            return claims

    def _metadata(self, http: httpx.Client) -> Any:
        metadata = _document(http.get(f"{self.issuer.rstrip('/')}/.well-known/openid-configuration"))
        if metadata["issuer"].rstrip("/") != self.issuer.rstrip("/"):
            raise Unavailable("The sign-on provider names another issuer than IABTRIAL_OIDC_ISSUER. Tell your admin.")
        for name in ("authorization_endpoint", "token_endpoint", "jwks_uri", "userinfo_endpoint"):
            if name in metadata and not is_protected(metadata[name]):
                raise Unavailable(f"The sign-on provider's {name} does not use https. Tell your admin.")
        return metadata

    def _redeem(self, http: httpx.Client, metadata: Any, grant: dict[str, str]) -> Any:
        form = {"grant_type": "authorization_code", **grant}
        if "client_secret_basic" in metadata.get("token_endpoint_auth_methods_supported", ["client_secret_basic"]):
            credentials = quote(self.client_id, safe=""), quote(self.client_secret, safe="")
            reply = http.post(metadata["token_endpoint"], data=form, auth=credentials)
        else:
            form |= {"client_id": self.client_id, "client_secret": self.client_secret}
            reply = http.post(metadata["token_endpoint"], data=form)
        if reply.is_client_error:
            raise Unauthenticated(
                "The provider refused to finish the sign-on. Try again. If it keeps happening, ask your admin to "
                "check the service's client ID and secret."
            )
        return _document(reply)

    def _verified_claims(self, tokens: Any, keys: Any, nonce: str) -> dict[str, Any]:
        issuer = self.issuer.rstrip("/")
        expected = {"iss": {"values": [issuer, f"{issuer}/"]}, "aud": {"values": [self.client_id]}}
        sent = {"nonce": nonce, "client_id": self.client_id, "access_token": tokens["access_token"]}
        registry = JWSRegistry(algorithms=_ALGORITHMS, strict_check_header=False)
        try:
            token = jwt.decode(tokens["id_token"], KeySet.import_key_set(keys), registry=registry)
            CodeIDToken(token.claims, token.header, expected, sent).validate(leeway=LEEWAY_SECONDS)
        except JoseError as error:
            raise Unauthenticated(f"The provider's answer failed a check ({error}). Tell your admin.") from None
        return token.claims


@contextmanager
def _calling(ca_file: Path | None) -> Iterator[httpx.Client]:
    """A client for calls to the provider. Any failure inside the block becomes Unavailable."""
    down = Unavailable("The sign-on provider is not answering properly. Try again soon, or use your password.")
    if not _CALLERS.acquire(blocking=False):
        raise down
    try:
        with httpx.Client(timeout=_TIMEOUT_SECONDS, verify=certificates(ca_file)) as http:
            yield http
    except httpx.ConnectError as error:
        if not is_untrusted(error):
            raise down from None
        raise Unavailable(
            "The sign-on provider's certificate is not trusted. An admin can name its authority in IABTRIAL_CA_FILE."
        ) from None
    except (httpx.HTTPError, httpx.InvalidURL, ValueError, KeyError, TypeError, AttributeError):
        raise down from None  # It gave no answer, or one of another shape than the standard's.
    finally:
        _CALLERS.release()


def _document(reply: httpx.Response) -> Any:
    return reply.raise_for_status().json()
