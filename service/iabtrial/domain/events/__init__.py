"""Each kind of ledger entry is a class with exactly its fields. The service and replay apply it by the same code."""

from importlib import import_module
from pkgutil import iter_modules

from pydantic import ValidationError

from iabtrial.domain.events.base import Category, Event, kinds_under
from iabtrial.domain.events.disclosure import UnblindedRead
from iabtrial.domain.participants.roster import Roster
from iabtrial.errors import VerificationFailed
from iabtrial.text import canonical

for _module in iter_modules(__path__):
    import_module(f"{__name__}.{_module.name}")
EVENTS = {event.kind: event for event in kinds_under(Event)}
"""Every event in this package, by its kind."""


def kinds_in(categories: Category) -> tuple[str, ...]:
    """The kinds of entry that are in any of these categories."""
    return tuple(kind for kind, event in EVENTS.items() if event.categories & categories)


def read_event(kind: str, data: str) -> Event:
    """The event that a ledger entry holds. Raises VerificationFailed for an unknown kind, field or type."""
    if kind not in EVENTS:
        raise VerificationFailed("no entry can be of that kind")
    try:
        event = EVENTS[kind].model_validate_json(data)
    except ValidationError as error:
        problem = error.errors()[0]
        field = ".".join(map(str, problem["loc"]))
        raise VerificationFailed(f"its data do not fit that kind of entry ({field}: {problem['msg']})") from None
    # A key that is given twice, for one, would mean different things to different readers.
    if canonical(event.data()) != data:
        raise VerificationFailed("its data are not written as the service writes them")
    return event


def participant_in(event: Event, roster: Roster) -> int | None:
    """The sequence number of the participant whom an event is about. Ask straight after applying it: IDs can change."""
    sequence: int | None = getattr(event, "sequence", None)
    if sequence is not None:
        return sequence
    # A settled REDCap conflict names a record, which may be nobody's.
    named = event.participant_id if isinstance(event, UnblindedRead) else getattr(event, "record", None)
    found = None if named is None else roster.find(named)
    return None if found is None else found.sequence
