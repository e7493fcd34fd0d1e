"""The background worker of each process, which takes turns at the connections that have work."""

import sqlalchemy as sa

from iabtrial.redcap import queue
from iabtrial.redcap.sync import Turn
from iabtrial.settings import Settings
from iabtrial.store.database import Database
from iabtrial.store.leases import NOW, Lease, LeasingWorker
from iabtrial.store.tables.redcap import connections, records


def make_worker(database: Database, settings: Settings) -> LeasingWorker:
    def work(lease: Lease) -> None:
        Turn(lease).run(settings)

    return LeasingWorker("redcap", database, connections.c.trial_id, queue.has_work(NOW), work, _stand_back)


def _stand_back(connection: sa.Connection, trial_id: str) -> None:
    """If one of the urgent records caused the failure, it must not hold up the next trigger."""
    queue.change(connection, trial_id, records.c.urgent, urgent=False)
