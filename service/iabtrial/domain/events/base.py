"""The base classes of ledger entries, and of those that change a trial."""

from abc import abstractmethod
from typing import Any, ClassVar

from pydantic import BaseModel, ConfigDict

from iabtrial.domain.trial.state import Trial
from iabtrial.errors import VerificationFailed


class Fields(BaseModel):
    """An event, or a part of one. It has exactly its fields, and no value is converted to fit."""

    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, allow_inf_nan=False)


class Event(Fields):
    """One kind of ledger entry. Only a field that older entries lack may have a default."""

    kind: ClassVar[str]

    def data(self) -> dict[str, Any]:
        """What the ledger holds. A field that was not given is left out, as it is in older entries."""
        return self.model_dump(exclude_unset=True)


def require_same(what: str, recorded: object, expected: object) -> None:
    """An event must say what the state that it is applied to gives."""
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
