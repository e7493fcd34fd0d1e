"""Once a day, a letter for each coordinator and manager at whose sites somebody is overdue."""

from datetime import UTC, datetime, time, timedelta

import sqlalchemy as sa

from iabtrial.domain.roles import Actor
from iabtrial.identity.account import known_person
from iabtrial.mail import readers
from iabtrial.mail.collecting import is_real
from iabtrial.store import outbox
from iabtrial.store.leases import Lease
from iabtrial.store.tables.base import timestamp
from iabtrial.store.tables.trials import trials
from iabtrial.trials.listing import overdue

DAILY_AT = time(6, tzinfo=UTC)


def remind(lease: Lease) -> None:
    """The letters and the next day's time are saved together, so each day has one round, whatever restarts."""
    with lease.database.read() as connection:
        staff = _staff(connection)
    behind = []
    for person_id, trial_id, actor in staff:
        if next(overdue(lease.database, actor, trial_id), None) is not None:
            behind.append((person_id, trial_id))
    with lease.writing() as connection:
        for person_id, trial_id in behind:
            outbox.post(connection, "overdue", person_id, trial_id)
        lease.rest(connection, timestamp(next_round(datetime.now(UTC))))


def next_round(now: datetime) -> datetime:
    today = datetime.combine(now.date(), DAILY_AT)
    return today if today > now else today + timedelta(days=1)


def _staff(connection: sa.Connection) -> list[tuple[str, str, Actor]]:
    found = []
    for trial_id in connection.scalars(sa.select(trials.c.id)).all():
        if not is_real(connection, trial_id):
            continue
        for role in ("coordinator", "manager"):
            for person_id in readers.with_role(connection, trial_id, role):
                actor = readers.actor_of(connection, known_person(connection, person_id), trial_id)
                found.append((person_id, trial_id, actor))
    return found
