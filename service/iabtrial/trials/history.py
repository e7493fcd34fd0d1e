"""What the ledger says of participants' earlier values."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

import sqlalchemy as sa

from iabtrial.domain.events import kinds_in
from iabtrial.domain.events.base import Category
from iabtrial.domain.participants.participant import Participant
from iabtrial.outcomes.measured import Measured
from iabtrial.store.tables.trials import ledger, mentions

CORRECTIONS = kinds_in(Category.CORRECTION)


def as_reported(change: dict[str, Any]) -> dict[str, Any]:
    """A change to a participant as staff know it: in a blinded trial, each treatment is its kit's code."""
    for side in ("before", "after"):
        values = change.get(side)
        if isinstance(values, dict) and "salt" in values:
            del values["salt"]
            values["treatment"] = values.pop("kit_taken") or values["treatment"]
    return change


def measured_in(values: dict[str, Any]) -> Measured:
    """The outcome in a change's `before` or `after`."""
    return Measured(values["outcome"], values.get("event"))


def with_time_named(values: dict[str, Any]) -> dict[str, Any]:
    """Move a follow-up time from `outcome`, where the ledger keeps it, to `time`, as requests and replies have it."""
    if values.get("event") is None:
        return values
    return values | {"outcome": None, "time": values["outcome"]}


def reasoned_changes(connection: sa.Connection, trial_id: str, kinds: tuple[str, ...]) -> Iterator[dict[str, Any]]:
    """The `sequence`, `participant_id`, `before`, `after` and `reason` of each such change that has a reason."""
    query = sa.select(ledger.c.data).where(
        ledger.c.chain == trial_id, ledger.c.kind.in_(kinds), ~ledger.c.data.contains('"reason":null')
    )
    for data in connection.scalars(query.execution_options(yield_per=1000)):
        yield as_reported(json.loads(data))


def assigner(connection: sa.Connection, participant: Participant) -> str:
    """The actor of the participant's assignment, which is the first entry about them."""
    return str(entries_of(connection, participant)[0].actor)


def positions_about(connection: sa.Connection, trial_id: str, sequence: int) -> Sequence[int]:
    """Where the ledger has an entry about one participant, under whatever ID."""
    query = sa.select(mentions.c.position).where(mentions.c.trial_id == trial_id, mentions.c.sequence == sequence)
    return connection.scalars(query).all()


def entries_of(connection: sa.Connection, participant: Participant) -> Sequence[sa.Row[Any]]:
    """The saved entries about one participant, oldest first."""
    is_entry = sa.and_(ledger.c.chain == mentions.c.trial_id, ledger.c.position == mentions.c.position)
    query = sa.select(ledger).join_from(mentions, ledger, is_entry).order_by(mentions.c.position)
    query = query.where(mentions.c.trial_id == participant.trial_id, mentions.c.sequence == participant.sequence)
    return connection.execute(query).all()


def changes_to(
    connection: sa.Connection, participant: Participant, kinds: tuple[str, ...], *, actor_id: str | None = None
) -> list[dict[str, Any]]:
    """The data of one participant's changes of these kinds, with or without a reason."""
    # Given a kind or an actor, a database might search by that index instead, and read the whole trial.
    entries = entries_of(connection, participant)
    chosen = [each for each in entries if each.kind in kinds and actor_id in (None, each.actor_id)]
    return [as_reported(json.loads(each.data)) for each in chosen]
