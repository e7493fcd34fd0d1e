"""Noting on a record why it is stuck."""

import hashlib

from iabtrial.messages.redcap import RedcapProblem, Side
from iabtrial.redcap.queue import RecordState
from iabtrial.redcap.reading import FieldValue
from iabtrial.text import canonical


def note(state: RecordState, name: str, message: str) -> None:
    state.problems.append(RedcapProblem(record=state.record, field=name, message=message).model_dump())


def disputed(
    state: RecordState,
    name: str,
    message: str,
    here: FieldValue = None,
    redcap: FieldValue = None,
    keep: tuple[Side, ...] = ("here",),
) -> bool:
    """Notes a conflict, unless an admin has settled this very one. Returns whether it is open."""
    conflict = hashlib.sha256(canonical([state.record, name, here, redcap]).encode()).hexdigest()[:12]
    if state.settled.get(name) == conflict:
        return False
    problem = RedcapProblem(
        record=state.record, field=name, message=message, conflict=conflict, keep=list(keep), here=here, redcap=redcap
    )
    state.problems.append(problem.model_dump())
    return True
