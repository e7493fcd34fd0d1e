"""Who may do what. What they then see is for `trials.disclosure` to say."""

from dataclasses import dataclass
from enum import Enum
from typing import Literal

from iabtrial.errors import Forbidden
from iabtrial.text import fold

Role = Literal["admin", "monitor", "coordinator", "manager", "pharmacist"]

MANAGED_ROLES: tuple[Role, ...] = ("coordinator", "manager")
"""The roles that a manager may give to a person. None of them sees results."""
SITE_ROLES: tuple[Role, ...] = ("coordinator", "pharmacist")
"""The roles that can be limited to sites, and be given the right to break the code."""


class Permission(Enum):
    """Each is an action, as a refusal words it, and the roles that may take it."""

    ENTER = "see a trial", ("admin", "monitor", "coordinator", "manager", "pharmacist")
    VIEW = "see a trial and its participants", ("admin", "monitor", "coordinator", "manager")
    ENROL = "assign participants or record their data", ("admin", "coordinator")
    UNBLIND = "see unblinded results, exports or the audit trail", ("admin", "monitor")
    OVERSEE = "see how far recruitment has come", ("admin", "monitor", "manager")
    MANAGE = "manage trials, people or tokens", ("admin", "manager")
    STOCK = "see kits or stock", ("admin", "monitor", "pharmacist")
    SUPPLY = "manage kits", ("admin", "pharmacist")
    DISPENSE = "dispense kits", ("admin", "coordinator", "pharmacist")
    ADMINISTER = "administer the service", ("admin",)


@dataclass(frozen=True)
class Actor:
    """A token, a person or a part of the service. The ledger records `name` and `id`."""

    id: str
    name: str
    role: Role
    trial_id: str | None = None
    site: str | None = None
    blinded: bool = False
    """An admin in the console who has not opened this trial's results. An admin's token needs no such step."""
    more_sites: tuple[str, ...] = ()
    """Where they work besides `site`."""
    code_break: bool = False
    """They were given the right to break the code."""

    @property
    def may_break_code(self) -> bool:
        """Whether they may break the code. Those who can see every arm anyway need no grant for it."""
        return self.code_break or self.may(Permission.UNBLIND)

    @property
    def sites(self) -> tuple[str, ...]:
        """The sites that they are limited to. Empty means every site."""
        return () if self.site is None else (self.site, *self.more_sites)

    @property
    def is_token(self) -> bool:
        return self.id.startswith("token:")

    @property
    def site_keys(self) -> frozenset[str] | None:
        """The folded names of the sites that they work at, or None for every site."""
        return None if self.site is None else frozenset(map(fold, self.sites))

    def may(self, permission: Permission) -> bool:
        return self.role in permission.value[1]

    def require(self, permission: Permission, trial_id: str | None = None) -> None:
        if not self.may(permission):
            action, roles = permission.value
            raise Forbidden(f"A {self.role} may not {action}. That needs the role {' or '.join(roles)}.")
        if trial_id is not None and self.role != "admin" and trial_id != self.trial_id:
            raise Forbidden(f"Your access is limited to the trial {self.trial_id!r}.")

    def require_code_break(self) -> None:
        if not self.may_break_code:
            raise Forbidden("You have no right to break the code. Ask someone who has, a monitor or an admin.")

    def works_at(self, site: str | None) -> bool:
        keys = self.site_keys
        return keys is None or (site is not None and fold(site) in keys)


SERVICE = Actor("service", "iabtrial", "admin")
"""The service itself: at start-up, and when a stopping rule is met."""
