"""What the ledger says of participants' earlier values."""

import json
from collections.abc import Iterator
from typing import Any

import sqlalchemy as sa

from iabtrial.domain.participant import Participant
from iabtrial.errors import VerificationFailed
from iabtrial.store.tables.trials import ledger

CORRECTIONS = ("corrected", "marked_missing")


def reasoned_changes(connection: sa.Connection, trial_id: str, kinds: tuple[str, ...]) -> Iterator[dict[str, Any]]:
    """The `sequence`, `participant_id`, `before`, `after` and `reason` of each such change that has a reason."""
    query = sa.select(ledger.c.data).where(
        ledger.c.chain == trial_id, ledger.c.kind.in_(kinds), ~ledger.c.data.contains('"reason":null')
    )
    for data in connection.scalars(query.execution_options(yield_per=1000)):
        yield json.loads(data)


def assigner(connection: sa.Connection, participant: Participant, ledger_length: int) -> str:
    """The actor of the participant's assignment. Those entries are in order of sequence, so halving finds it."""
    assigned = sa.select(ledger.c.position, ledger.c.actor, ledger.c.data).where(
        ledger.c.chain == participant.trial_id, ledger.c.kind == "assigned"
    )
    low, high = participant.sequence, ledger_length
    while low <= high:
        middle = (low + high) // 2
        next_one = assigned.where(ledger.c.position >= middle).order_by(ledger.c.position).limit(1)
        entry = connection.execute(next_one).first()
        if entry is None:
            high = middle - 1
            continue
        sequence = json.loads(entry.data)["sequence"]
        if sequence > participant.sequence:
            high = middle - 1
        elif sequence < participant.sequence:
            low = entry.position + 1
        else:
            return str(entry.actor)
    raise VerificationFailed(f"The ledger has no assignment of {participant.participant_id!r}.")


def changes_to(
    connection: sa.Connection, participant: Participant, kinds: tuple[str, ...], *, actor_id: str | None = None
) -> list[dict[str, Any]]:
    """The same for one participant's changes of these kinds, with or without a reason."""
    # An entry's fields are in alphabetical order, so `sequence` is the last.
    theirs = ledger.c.data.endswith(f'"sequence":{participant.sequence}}}')
    query = sa.select(ledger.c.data).where(ledger.c.chain == participant.trial_id, ledger.c.kind.in_(kinds), theirs)
    if actor_id is not None:
        query = query.where(ledger.c.actor_id == actor_id)
    return [json.loads(data) for data in connection.scalars(query)]
