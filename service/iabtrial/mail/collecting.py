"""Following each trial's ledger, and putting a letter in the outbox for everyone who is to be told of an entry."""

from datetime import timedelta

import sqlalchemy as sa

from iabtrial.mail.accounts import answer_resets
from iabtrial.mail.kinds import CAUSES
from iabtrial.store import outbox
from iabtrial.store.clock import after, ago
from iabtrial.store.database import upsert
from iabtrial.store.leases import Lease
from iabtrial.store.tables.mail import positions, reset_requests
from iabtrial.store.tables.trials import ledger, trials
from iabtrial.trials.sql_storage import trial_from_row, trial_row

REST_SECONDS = 0.9
"""Between turns, so that a busy trial's assignments seldom meet this job at the database's lock."""
STALE = timedelta(days=7)
"""Entries are followed while the server is down, so an older one is from a time when mail was turned off."""

_REACHED = sa.func.coalesce(positions.c.ledger_position, 0)
_BEHIND = (
    sa.select(trials.c.id, _REACHED, trials.c.ledger_length)
    .select_from(trials.outerjoin(positions))
    .where(trials.c.ledger_length > _REACHED)
)
HAS_WORK = sa.or_(_BEHIND.exists(), reset_requests.select().exists())


def pass_over_history(connection: sa.Connection) -> None:
    """When mail is first turned on."""
    ends = sa.select(trials.c.id, trials.c.ledger_length)
    connection.execute(positions.insert().from_select(["trial_id", "ledger_position"], ends))


def is_real(connection: sa.Connection, trial_id: str) -> bool:
    """Nobody is written to about a simulated trial."""
    return trial_from_row(trial_row(connection, trial_id)).design.mode != "simulation"


def collect(lease: Lease) -> None:
    with lease.database.read() as connection:
        behind = connection.execute(_BEHIND).all()
    for trial_id, start, length in behind:
        _follow(lease, trial_id, start, min(length, start + outbox.STRIDE))
    with lease.writing() as connection:
        answer_resets(connection)
        lease.rest(connection, after(REST_SECONDS))


def _follow(lease: Lease, trial_id: str, start: int, end: int) -> None:
    """The letters and the position are saved together, so a crash neither loses nor doubles one."""
    told = []
    with lease.database.read() as connection:
        if is_real(connection, trial_id):
            wanted = ledger.c.kind.in_(CAUSES), ledger.c.at > ago(STALE)
            for entry in outbox.entries_between(connection, trial_id, start, end, *wanted):
                for cause in CAUSES[entry.kind]:
                    told += [(entry, cause, person_id) for person_id in cause.audience(connection, entry)]
    with lease.writing() as connection:
        for entry, cause, person_id in told:
            outbox.post(connection, cause.notice, person_id, trial_id, cause.about(entry))
        upsert(connection, positions, [{"trial_id": trial_id, "ledger_position": end}])
