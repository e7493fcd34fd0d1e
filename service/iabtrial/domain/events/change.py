"""Events that change a trial."""

from abc import abstractmethod

from iabtrial.domain.events.base import Event
from iabtrial.domain.trial import Trial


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
