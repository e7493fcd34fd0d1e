"""The base classes of ledger entries, and of those that change a trial."""

from abc import abstractmethod
from collections.abc import Iterator
from enum import Flag, auto
from typing import Any, ClassVar, TypeVar

from pydantic import BaseModel, ConfigDict

from iabtrial.domain.trial.state import Trial
from iabtrial.errors import VerificationFailed


class Fields(BaseModel):
    """An event, or a part of one. It has exactly its fields, and no value is converted to fit."""

    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, allow_inf_nan=False)


class Category(Flag):
    """What an entry is about. Reports, pages and workers choose entries by these, and never by lists of kinds."""

    DESIGN = auto()
    CONDUCT = auto()
    """A change to a running trial, which the data monitoring committee's report lists. The entry has a `reason`."""
    ANALYSIS = auto()
    """An interim or final analysis, or a stopping rule that was met."""
    ENROLMENT = auto()
    """Who is in the trial, and their baseline values. The entry has a `participant_id`."""
    RECORDING = auto()
    """A participant's data, given for the first time."""
    CORRECTION = auto()
    """A participant's data, replaced or marked missing. The entry has a `participant_id` and a `reason`."""
    SUPPLY = auto()
    CODE_BREAK = auto()
    DISCLOSURE = auto()
    """Who saw unblinded data."""
    REDCAP = auto()
    ACCESS = auto()
    """A role or a token."""
    ACCOUNT = auto()
    """A person's credentials and sessions. These are never in a trial's ledger."""


class Event(Fields):
    """One kind of ledger entry. Only a field that older entries lack may have a default."""

    kind: ClassVar[str]
    label: ClassVar[str]
    """As the audit trail and a participant's history name it."""
    categories: ClassVar[Category]

    def data(self) -> dict[str, Any]:
        """What the ledger holds. A field that was not given is left out, as it is in older entries."""
        return self.model_dump(exclude_unset=True)


AnyEvent = TypeVar("AnyEvent", bound=Event)


def kinds_under(base: type[AnyEvent]) -> Iterator[type[AnyEvent]]:
    """Every kind of entry that derives from `base`. One that does not describe itself raises TypeError."""
    for event in base.__subclasses__():
        yield from kinds_under(event)
        is_only_a_base = event.__subclasses__() and "kind" not in vars(event)
        if is_only_a_base:
            continue
        if not {"kind", "label"} <= vars(event).keys() or not getattr(event, "categories", None):
            raise TypeError(f"{event.__name__} does not describe itself. Give it a kind, a label and categories.")
        yield event


def require_same(what: str, recorded: object, expected: object) -> None:
    """Fail verification unless the value that an entry records is the one that replay gives."""
    if recorded != expected:
        raise VerificationFailed(f"it records the {what} {recorded!r}, but the replay gives {expected!r}")


class TrialEvent(Event):
    def apply(self, trial: Trial, at: str) -> None:
        """The one way in which a trial's state changes. When it raises, it has changed nothing."""
        self.change(trial, at)
        trial.events_applied += 1

    @abstractmethod
    def change(self, trial: Trial, at: str) -> None:
        """Check the event against the trial, and only then make its change."""

    def sequel(self, trial: Trial) -> "TrialEvent | None":
        """The event that the service itself must add straight after this one, given the trial as it then is."""
        return None
