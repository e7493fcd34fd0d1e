"""Entries about a trial's link to a REDCap project."""

from typing import Any, Literal, NamedTuple

from iabtrial.domain.events.base import Category, Event, require_same
from iabtrial.errors import VerificationFailed


class Link(NamedTuple):
    project_id: str
    settings: dict[str, Any]
    group_sites: dict[str, str]
    """The site of each data access group that has one, by the group's ID."""


class RedcapEvent(Event):
    categories = Category.REDCAP

    def follow(self, link: Link | None) -> Link | None:
        """The link after this event, given the link before it."""
        return _existing(link)


def _existing(link: Link | None) -> Link:
    if link is None:
        raise VerificationFailed("the trial was not connected to REDCap")
    return link


class RedcapConnected(RedcapEvent):
    kind = "redcap_connected"
    label = "REDCap connected"

    project_id: str
    settings: dict[str, Any]
    reason: str | None

    def follow(self, link: Link | None) -> Link:
        if link is not None:
            raise VerificationFailed("the trial was already connected to REDCap")
        return Link(self.project_id, self.settings, {})


class RedcapChanged(RedcapEvent):
    kind = "redcap_changed"
    label = "REDCap changed"

    reason: str | None
    token_replaced: bool
    before: dict[str, Any]
    after: dict[str, Any]

    def follow(self, link: Link | None) -> Link:
        link = _existing(link)
        require_same("changed settings", sorted(self.after), sorted(self.before))
        if not holds(self.before, {name: link.settings[name] for name in self.before if name in link.settings}):
            raise VerificationFailed("its earlier settings are not those that the ledger gives")
        if not self.after and not self.token_replaced:
            raise VerificationFailed("it changes nothing")
        return link._replace(settings=link.settings | self.after)


class RedcapGroupsTied(RedcapEvent):
    """Which site each data access group stands for. It follows the project's groups, with no admin's act."""

    kind = "redcap_groups_tied"
    label = "REDCap groups linked to sites"

    before: dict[str, str]
    after: dict[str, str]

    def follow(self, link: Link | None) -> Link:
        link = _existing(link)
        require_same("groups' earlier sites", self.before, link.group_sites)
        if self.after == self.before:
            raise VerificationFailed("it changes nothing")
        return link._replace(group_sites=self.after)


class RedcapTriggerReplaced(RedcapEvent):
    kind = "redcap_trigger_replaced"
    label = "REDCap trigger replaced"


class RedcapDisconnected(RedcapEvent):
    kind = "redcap_disconnected"
    label = "REDCap disconnected"

    project_id: str
    unwritten: int
    reason: str

    def follow(self, link: Link | None) -> None:
        require_same("project", self.project_id, _existing(link).project_id)


class RedcapConflictSettled(RedcapEvent):
    kind = "redcap_conflict_settled"
    label = "REDCap conflict settled"

    record: str
    field: str
    here: str | float | None
    redcap: str | float | None
    kept: Literal["here", "redcap"]
    reason: str


def holds(settings: object, recorded: object) -> bool:
    """Whether settings agree with those recorded. They may also have ones that a later release added."""
    if isinstance(settings, dict) and isinstance(recorded, dict):
        return all(name in settings and holds(settings[name], value) for name, value in recorded.items())
    return settings == recorded
