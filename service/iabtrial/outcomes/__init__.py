"""The kinds of outcome, one to a module. The rest of the service asks an `OutcomeKind`, and never which it is."""

from pkgutil import resolve_name

from iabtrial.outcomes.base import OutcomeKind

_REGISTERED = (
    "continuous:Continuous",
    "binary:Binary",
    "time_to_event:TimeToEvent",
)
"""Each kind's module in this package, and its class. Forms and messages list them in this order."""

_CLASSES: list[type[OutcomeKind]] = [resolve_name(f"{__name__}.{each}") for each in _REGISTERED]
KINDS = {kind.name: kind for kind in _CLASSES}
