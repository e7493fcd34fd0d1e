"""Which participant a ledger entry is about."""

from iabtrial.domain.events.base import Event
from iabtrial.domain.events.disclosure import UnblindedRead
from iabtrial.domain.participants.roster import Roster


def mentioned(event: Event, roster: Roster) -> int | None:
    """Their sequence number, which stays when their ID is corrected. Ask straight after applying the event."""
    sequence: int | None = getattr(event, "sequence", None)
    if sequence is not None:
        return sequence
    # A settled REDCap conflict names a record, which may be nobody's.
    named = event.participant_id if isinstance(event, UnblindedRead) else getattr(event, "record", None)
    found = None if named is None else roster.find(named)
    return None if found is None else found.sequence
