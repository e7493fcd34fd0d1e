"""A double-blind trial's kits, and the secret numbers by which one is chosen."""

import hashlib
import hmac
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import lru_cache
from typing import Any, Literal, NamedTuple, Self

from iabtrial.text import canonical, fold

RANKS = 2**62
NEVER = "9999"

KitStatus = Literal["on_order", "in_stock", "dispensed", "taken", "damaged", "lost", "expired"]
"""A kit is `taken` if someone took it by mistake, straight from the stock."""


class Shelf(NamedTuple):
    """One site's stock of one arm."""

    site_key: str
    arm: str

    @classmethod
    def of(cls, site: str | None, arm: str) -> Self:
        return cls(fold(site or ""), arm)


class ShelfPlace(NamedTuple):
    """Where a kit stands on its shelf."""

    rank: int
    key: str


@dataclass(frozen=True, slots=True)
class Kit:
    trial_id: str
    code: str
    arm: str
    site: str | None
    expires: str | None
    """A date, which lasts to its end in UTC, or a moment as the ledger writes one."""
    rank: int
    status: KitStatus = "in_stock"
    holder: int | None = None
    """The sequence number of the one participant to whom it was dispensed."""
    taken_by: list[int] = field(default_factory=list)
    """Those who are recorded as having taken it."""

    @classmethod
    def from_row(cls, row: Mapping[Any, Any]) -> Self:
        return cls(*[row[name] for name in _FIELDS])

    def row(self) -> dict[str, Any]:
        row = {name: getattr(self, name) for name in _FIELDS}
        row["code_key"] = self.key
        row["site_key"] = self.shelf.site_key
        row["shelf"] = shelf_key(self.trial_id, self.shelf) if self.status == "in_stock" else None
        row["usable_until"] = usable_until(self.expires)
        return row

    @property
    def key(self) -> str:
        return fold(self.code)

    @property
    def shelf(self) -> Shelf:
        return Shelf.of(self.site, self.arm)

    @property
    def place(self) -> ShelfPlace:
        return ShelfPlace(self.rank, self.key)

    def has_expired(self, at: str) -> bool:
        return usable_until(self.expires) < at


_FIELDS = [each.name for each in fields(Kit)]


@lru_cache(maxsize=4096)
def shelf_key(trial_id: str, shelf: Shelf) -> str:
    return hashlib.sha256(canonical([trial_id, *shelf]).encode()).hexdigest()[:32]


def usable_until(expires: str | None) -> str:
    """Text that sorts among the ledger's times."""
    if expires is None:
        return NEVER
    return expires if "T" in expires else f"{expires}T24"


def rank_of(secret: str, code: str) -> int:
    """A kit's place on its shelf. It owes nothing to the order of the codes or of the list."""
    return _number(secret, f"kit {fold(code)}")


def starting_rank(secret: str, sequence: int, kits_before: int) -> int:
    """Where the search for a participant's next kit starts.

    Always starting from the lowest rank would make the arm that is used most reach for a new delivery first.
    """
    return _number(secret, f"dispense {sequence} {kits_before}")


def salt(secret: str, subject: str) -> str:
    """A secret for a ledger entry that holds an arm. Without it, blinded staff could try each arm against its hash."""
    return _digest(secret, f"salt {subject}")[:16].hex()


def _number(secret: str, message: str) -> int:
    return int.from_bytes(_digest(secret, message)[:8]) % RANKS


def _digest(secret: str, message: str) -> bytes:
    """A keyed hash. Randomisation hashes bare numbers with the same secret, so no message here may be one."""
    return hmac.digest(bytes.fromhex(secret), message.encode(), "sha256")
