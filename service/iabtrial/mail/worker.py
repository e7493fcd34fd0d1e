"""The background worker of each process. Each job is one leased row, so one replica at a time does it."""

from collections.abc import Callable

import sqlalchemy as sa

from iabtrial.mail import collecting, harm, sending
from iabtrial.settings import Settings
from iabtrial.store.database import Database
from iabtrial.store.leases import Lease, LeasingWorker
from iabtrial.store.tables.mail import jobs

_HAS_WORK = {"collect": collecting.HAS_WORK, sending.JOB: sending.HAS_WORK, "remind": sa.true(), "watch": harm.HAS_WORK}


def start_worker(database: Database, settings: Settings) -> LeasingWorker:
    work: dict[str, Callable[[Lease], None]] = {
        "collect": collecting.collect,
        "remind": collecting.remind,
        "watch": harm.watch,
        sending.JOB: lambda lease: sending.OutboxTurn(lease, settings).run(),
    }
    _add_jobs(database)
    has_work = sa.or_(*(sa.and_(jobs.c.job == job, condition) for job, condition in _HAS_WORK.items()))
    worker = LeasingWorker("mail", database, jobs.c.job, has_work, lambda lease: work[lease.key](lease))
    worker.start()
    return worker


def _add_jobs(database: Database) -> None:
    with database.write_exclusively() as connection:
        known = set(connection.scalars(sa.select(jobs.c.job)))
        if not known:
            collecting.pass_over_history(connection)
        for job in _HAS_WORK.keys() - known:
            connection.execute(jobs.insert(), {"job": job, "failures": 0})
