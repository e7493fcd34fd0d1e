"""Putting letters in the outbox: for each ledger entry that someone is to be told of, and daily for overdue data."""

from datetime import UTC, datetime, time, timedelta

import sqlalchemy as sa

from iabtrial.domain.roles import Actor
from iabtrial.identity.transaction import known_person
from iabtrial.mail.accounts import answer_resets
from iabtrial.mail.notices import TRIGGERS, actor_of, people_with_role
from iabtrial.store import outbox
from iabtrial.store.clock import after, ago, timestamp
from iabtrial.store.database import upsert
from iabtrial.store.leases import Lease
from iabtrial.store.tables.mail import positions, reset_requests
from iabtrial.store.tables.trials import ledger, trials
from iabtrial.trials.listing import overdue
from iabtrial.trials.sql_storage import trial_from_row, trial_row

REST_SECONDS = 0.9
"""The pause between turns, so that a busy trial's assignments seldom meet this job at the database's lock."""
STALE = timedelta(days=7)
"""An older entry causes no letter. It can only date from a time when mail was turned off."""
DAILY_AT = time(6, tzinfo=UTC)

_REACHED = sa.func.coalesce(positions.c.ledger_position, 0)
_BEHIND = (
    sa.select(trials.c.id, _REACHED, trials.c.ledger_length)
    .select_from(trials.outerjoin(positions))
    .where(trials.c.ledger_length > _REACHED)
)
HAS_WORK = sa.or_(_BEHIND.exists(), reset_requests.select().exists())


def pass_over_history(connection: sa.Connection) -> None:
    """Start from the end of every ledger, so that turning mail on sends nothing about the past."""
    ends = sa.select(trials.c.id, trials.c.ledger_length)
    connection.execute(positions.insert().from_select(["trial_id", "ledger_position"], ends))


def is_live(connection: sa.Connection, trial_id: str) -> bool:
    """Whether the trial is live. Nobody is written to about a simulated one."""
    return trial_from_row(trial_row(connection, trial_id)).design.mode != "simulation"


def collect(lease: Lease) -> None:
    with lease.database.read() as connection:
        behind = connection.execute(_BEHIND).all()
    for trial_id, start, length in behind:
        _follow(lease, trial_id, start, min(length, start + outbox.ENTRIES_AT_ONCE))
    with lease.writing() as connection:
        answer_resets(connection)
        lease.succeeded(connection, after(REST_SECONDS))


def _follow(lease: Lease, trial_id: str, start: int, end: int) -> None:
    """Post the letters for a stretch of a trial's ledger.

    The letters and the position reached are saved together, so a crash neither loses nor doubles one.
    """
    told = []
    with lease.database.read() as connection:
        if is_live(connection, trial_id):
            wanted = ledger.c.kind.in_(TRIGGERS), ledger.c.at > ago(STALE)
            for entry in outbox.entries_between(connection, trial_id, start, end, *wanted):
                for cause in TRIGGERS[entry.kind]:
                    told += [(entry, cause, person_id) for person_id in cause.audience(connection, entry)]
    with lease.writing() as connection:
        for entry, cause, person_id in told:
            outbox.post(connection, cause.notice, person_id, trial_id, cause.about(entry))
        upsert(connection, positions, [{"trial_id": trial_id, "ledger_position": end}])


def remind(lease: Lease) -> None:
    """Post the day's letter to each coordinator and manager at whose sites data are overdue.

    The letters and the next day's time are saved together, so each day has one round, whatever restarts.
    """
    with lease.database.read() as connection:
        staff = _staff(connection)
    behind = []
    for person_id, trial_id, actor in staff:
        if next(overdue(lease.database, actor, trial_id), None) is not None:
            behind.append((person_id, trial_id))
    with lease.writing() as connection:
        for person_id, trial_id in behind:
            outbox.post(connection, "overdue", person_id, trial_id)
        lease.succeeded(connection, timestamp(next_round(datetime.now(UTC))))


def next_round(now: datetime) -> datetime:
    today = datetime.combine(now.date(), DAILY_AT)
    return today if today > now else today + timedelta(days=1)


def _staff(connection: sa.Connection) -> list[tuple[str, str, Actor]]:
    found = []
    for trial_id in connection.scalars(sa.select(trials.c.id)).all():
        if not is_live(connection, trial_id):
            continue
        for role in ("coordinator", "manager"):
            for person_id in people_with_role(connection, trial_id, role):
                actor = actor_of(connection, known_person(connection, person_id), trial_id)
                found.append((person_id, trial_id, actor))
    return found
