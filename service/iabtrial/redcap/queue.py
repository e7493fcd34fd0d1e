"""What is remembered of each REDCap record, and when it is next due to be read.

Lock the connection's row before changing these rows. If the trial is to be locked too, lock it first.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Literal, Self

import sqlalchemy as sa

from iabtrial.errors import NotFound
from iabtrial.store.batches import rows_with_keys
from iabtrial.store.clock import next_try, timestamp
from iabtrial.store.database import upsert
from iabtrial.store.tables.redcap import connections, records
from iabtrial.store.tables.trials import trials
from iabtrial.text import fold

MAX_ID = 200
"""The longest record ID that is queued: twice what REDCap allows."""
MAX_RECORD_WAIT = 900

Delivery = Literal["owed", "refused", "sent", "written", "lost", "vanished"]
"""Where a record's arm stands.

`sent`: REDCap took it, and the record has not been read since.
`lost`: the record or its arm has gone or changed, so the ID may now be another person's.
`vanished`: the record went before its arm arrived, so the person may now have another ID.
"""
DELIVERED = ("sent", "written")


@dataclass
class RecordState:
    record: str
    due_at: str | None = None
    urgent: bool = False
    """Somebody may be waiting, so this goes ahead of what a poll found."""
    delivery: Delivery | None = None
    """Where the arm stands. None until the record is known to be a participant's."""
    was_screened: bool = True
    """Whether it was screened when its arm was last sent. Only then does a blank screening suggest a renaming."""
    attempts: int = 0
    write_error: str | None = None
    agreed: dict[str, list[Any]] = field(default_factory=dict)
    """For the treatment and the outcome: the value that both sides last had, and the participant's revision then."""
    settled: dict[str, str] = field(default_factory=dict)
    """For each field, the conflict that an admin settled in favour of what is here."""
    problems: list[dict[str, Any]] = field(default_factory=list)

    @classmethod
    def from_row(cls, row: sa.RowMapping) -> Self:
        return cls(**{each.name: row[each.name] for each in fields(cls)})

    def mark_written(self) -> None:
        self.delivery, self.write_error = "written", None
        self.settled.pop("arm", None)

    def finish(self, was_due: str) -> None:
        self.attempts = 0
        if self.due_at == was_due:  # Otherwise a trigger came while the record was being read.
            self.due_at, self.urgent = None, False

    def retry(self, was_due: str, wait: float = 0) -> None:
        self.attempts += 1
        if self.due_at == was_due:
            self.due_at = next_try(self.attempts, MAX_RECORD_WAIT, wait)

    def mark_urgent(self) -> None:
        self.due_at, self.urgent = timestamp(), True


def lock(connection: sa.Connection, trial_id: str) -> sa.RowMapping | None:
    query = connections.select().where(connections.c.trial_id == trial_id).with_for_update(key_share=True)
    return connection.execute(query).mappings().first()


def lock_existing(connection: sa.Connection, trial_id: str) -> sa.RowMapping:
    if row := lock(connection, trial_id):
        return row
    raise not_connected(trial_id)


def not_connected(trial_id: str) -> NotFound:
    return NotFound(f"The trial {trial_id!r} is not connected to REDCap.")


def update_connection(connection: sa.Connection, trial_id: str, **values: Any) -> None:
    connection.execute(connections.update().where(connections.c.trial_id == trial_id).values(values))


def update_records(connection: sa.Connection, trial_id: str, *which: sa.ColumnElement[bool], **values: Any) -> None:
    connection.execute(records.update().where(records.c.trial_id == trial_id, *which).values(values))


def load(connection: sa.Connection, trial_id: str, names: Iterable[str]) -> dict[str, RecordState]:
    """These records, and any whose ID differs from theirs only by case."""
    has_key = records.c.participant_key.in_(sa.bindparam("keys", expanding=True))
    query = records.select().where(records.c.trial_id == trial_id, has_key)
    rows = rows_with_keys(connection, query, list(set(map(fold, names))))
    return {row.record: RecordState.from_row(row._mapping) for row in rows}


def with_delivery(connection: sa.Connection, trial_id: str, *deliveries: Delivery) -> list[str]:
    query = sa.select(records.c.record).where(records.c.trial_id == trial_id, records.c.delivery.in_(deliveries))
    return list(connection.scalars(query.order_by(records.c.record)))


def save(connection: sa.Connection, trial_id: str, states: Iterable[RecordState]) -> None:
    rows = []
    for state in states:
        troubled = bool(state.problems or state.write_error)
        rows.append(vars(state) | {"trial_id": trial_id, "participant_key": fold(state.record), "troubled": troubled})
    upsert(connection, records, rows)


def mark_due(connection: sa.Connection, trial_id: str, names: Sequence[str], *, urgent: bool) -> None:
    """Make records due now. Unless it is urgent, one that already has a time keeps it, and so keeps its backoff."""
    names = [name for name in names if 0 < len(name) <= MAX_ID and "\0" not in name]
    states = {name: RecordState(name) for name in names} | load(connection, trial_id, names)
    changed = [state for state in states.values() if urgent or state.due_at is None]
    for state in changed:
        state.due_at, state.urgent = timestamp(), urgent
    save(connection, trial_id, changed)


def mark_troubled_due(connection: sa.Connection, trial_id: str) -> None:
    is_idle = records.c.due_at.is_(None)
    update_records(connection, trial_id, records.c.troubled, is_idle, due_at=timestamp(), urgent=False)


def start_over(connection: sa.Connection, trial_id: str) -> None:
    """Read every record again, and retry at once whatever is waiting or stuck. Work in hand is dropped."""
    now = timestamp()
    unleased = {"failures": 0, "retry_at": None, "lease": None, "lease_until": None}
    update_connection(connection, trial_id, poll_at=now, full_poll_at=now, **unleased)
    update_records(connection, trial_id, records.c.due_at > now, attempts=0, due_at=now)
    update_records(connection, trial_id, records.c.delivery == "refused", delivery="owed", due_at=now, urgent=True)


def due(connection: sa.Connection, trial_id: str, most: int) -> dict[str, str]:
    """The next records to read, each with the time for which it was due."""
    waiting = sa.select(records.c.record, records.c.due_at).where(records.c.trial_id == trial_id)
    waiting = waiting.where(records.c.due_at <= timestamp()).order_by(records.c.due_at).limit(most)
    for urgent in (True, False):
        if rows := connection.execute(waiting.where(records.c.urgent == urgent)).all():
            return {row.record: row.due_at for row in rows}
    return {}


def has_work(now: str | sa.BindParameter[str]) -> sa.ColumnElement[bool]:
    """Whether a row of `connections` has anything to do."""
    own = records.c.trial_id == connections.c.trial_id
    return sa.or_(
        connections.c.poll_at <= now,
        sa.exists().where(
            trials.c.id == connections.c.trial_id, trials.c.ledger_length > connections.c.ledger_position
        ),
        *(sa.exists().where(own, records.c.urgent == urgent, records.c.due_at <= now) for urgent in (True, False)),
    )
