"""Each kind of ledger entry is a class with exactly its fields. The service and replay apply it by the same code."""

from pydantic import ValidationError

from iabtrial.domain.events import (
    access,
    analyses,
    baseline,
    conduct,
    disclosure,
    enrolment,
    kits,
    recording,
    redcap,
    sites,
)
from iabtrial.domain.events.base import Event
from iabtrial.errors import VerificationFailed
from iabtrial.text import canonical

_SUBJECTS = (conduct, sites, enrolment, baseline, recording, analyses, kits, disclosure, access, redcap)
EVENTS: dict[str, type[Event]] = {event.kind: event for subject in _SUBJECTS for event in subject.EVENTS}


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
