"""A change of access and its ledger entry, in one transaction."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import sqlalchemy as sa

from iabtrial.domain.roles import Actor, Permission
from iabtrial.store.database import Database
from iabtrial.store.ledger import SERVICE_CHAIN, Chain, last_entry
from iabtrial.trials.transaction import changing


@contextmanager
def changing_access(database: Database, actor: Actor, trial_id: str | None) -> Iterator[tuple[sa.Connection, Chain]]:
    """A transaction with the chain that records access to a trial, or with None, to the service. It checks no role."""
    if trial_id is not None:
        with changing(database, replace(actor, role="admin"), Permission.ADMINISTER, trial_id) as transaction:
            yield transaction.connection, transaction.chain
        return
    with database.write_alone() as connection:
        last = last_entry(connection, SERVICE_CHAIN)
        chain = Chain(SERVICE_CHAIN, last.position, last.hash) if last else Chain(SERVICE_CHAIN)
        yield connection, chain
        chain.save(connection)
