"""The kinds of outcome, one to a module. The rest of the service asks an `OutcomeKind`, and never which it is."""

from iabtrial.outcomes import binary, continuous, time_to_event
from iabtrial.outcomes.base import OutcomeKind

_REGISTERED: tuple[type[OutcomeKind], ...] = (
    continuous.Continuous,
    binary.Binary,
    time_to_event.TimeToEvent,
)

KINDS = {kind.name: kind for kind in _REGISTERED}
