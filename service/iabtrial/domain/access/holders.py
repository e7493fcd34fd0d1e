"""Who can hold access: a token, a person, and a person's role in one trial."""

import uuid
from dataclasses import dataclass

from iabtrial.domain.roles import MANAGED_ROLES, Actor, Role
from iabtrial.text import fold


@dataclass(frozen=True)
class Token:
    id: str
    name: str
    role: Role
    trial_id: str | None
    site: str | None
    created_at: str
    revoked_at: str | None = None
    code_break: bool = False


def token_id_for(secret_hash: str) -> str:
    """Derive a token's ID from its secret's hash, so that the ledger vouches for the secret without holding it."""
    return str(uuid.uuid5(uuid.NAMESPACE_OID, secret_hash))


def vouches_for_secret(token_id: str) -> bool:
    """Whether the ID was derived from the secret. Format 1's were not, nor is a configured token's: it may be weak."""
    try:
        return uuid.UUID(token_id).version == 5
    except ValueError:
        return False


@dataclass(frozen=True)
class Person:
    """An account. The ledger says whether it has a password, a link or a second factor, and never what they are."""

    id: str
    name: str
    username: str
    created_at: str
    admin: bool = False
    has_password: bool = False
    link_expires_at: str | None = None
    disabled_at: str | None = None
    email: str | None = None
    has_factor: bool = False
    factor_required: bool = False
    recovery_codes: int = 0
    """How many are unused."""
    entrusted_to: str | None = None
    """The trial whose managers have held this account's link. It can have no role that they could not give."""


@dataclass(frozen=True)
class HeldRole:
    person_id: str
    trial_id: str
    role: Role
    site: str | None
    more_sites: tuple[str, ...] = ()
    code_break: bool = False

    @property
    def sites(self) -> tuple[str, ...]:
        """Their sites, in the order in which they were given. Empty means every site."""
        return () if self.site is None else (self.site, *self.more_sites)

    def lists(self, site: str) -> bool:
        return fold(site) in map(fold, self.sites)

    def actor(self, name: str) -> Actor:
        return Actor(
            f"person:{self.person_id}",
            name,
            self.role,
            self.trial_id,
            self.site,
            more_sites=self.more_sites,
            code_break=self.code_break,
        )


def is_managed(role: Role, trial_id: str | None, managers_trial: str | None, code_break: bool = False) -> bool:
    """Whether a manager of `managers_trial` may give this role to a person."""
    return trial_id == managers_trial and role in MANAGED_ROLES and not code_break
