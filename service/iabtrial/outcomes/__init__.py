"""The kinds of outcome, one to a file. The rest of the service asks an `OutcomeKind`."""

from iabtrial.outcomes.base import NOTHING, Measured, OutcomeKind
from iabtrial.outcomes.time_to_event import TimeToEvent

__all__ = ["NOTHING", "Measured", "OutcomeKind", "TimeToEvent"]
