"""Admitting a read, and committing its ledger entry before anything is shown."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

import sqlalchemy as sa

from iabtrial.domain.events.disclosure import Exported, ExportName, Read, UnblindedRead
from iabtrial.domain.roles import Actor, Permission
from iabtrial.store.clock import ago
from iabtrial.store.database import Database
from iabtrial.store.ledger import last_entry
from iabtrial.store.tables.trials import ledger
from iabtrial.text import canonical
from iabtrial.trials.disclosure.rules import LOGGED, Blinded, Sight, require
from iabtrial.trials.transaction import TrialTransaction, changing, reading

_SIGHTS: dict[Read, Sight | Blinded] = {
    "participants": Sight.MANY,
    "redcap_problems": Sight.CONFLICTS,
    "estimates": Sight.RESULTS,
    "analysis": Sight.RESULTS,
    "results": Sight.RESULTS,
    "report": Sight.RESULTS,
    "audit": Sight.RESULTS,
    "kits": Blinded.KITS,
    "stock": Blinded.KITS,
}

_REPEATABLE: tuple[Read, ...] = ("participant", "participants", "import_preview", "redcap_problems", "audit", "kits")
"""Reads that share one entry when repeated at once. Otherwise paging through the ledger would never reach its end."""
_SAME_READ = timedelta(minutes=1)


@contextmanager
def disclosing(database: Database, actor: Actor, trial_id: str, what: Read) -> Iterator[TrialTransaction]:
    """A snapshot of the trial from which to show `what`, if the actor may see that."""
    _admit(database, actor, trial_id, _SIGHTS[what], UnblindedRead(what=what))
    with reading(database, actor, Permission.ENTER, trial_id) as transaction:
        yield transaction


@contextmanager
def exporting(database: Database, actor: Actor, trial_id: str, what: ExportName) -> Iterator[TrialTransaction]:
    """A snapshot of the trial for an export in the format `what`, if the actor may have one."""
    _admit(database, actor, trial_id, Sight.RESULTS, Exported(what=what))
    with reading(database, actor, Permission.VIEW, trial_id) as transaction:
        yield transaction


@contextmanager
def overseeing(database: Database, actor: Actor, trial_id: str) -> Iterator[TrialTransaction]:
    """A snapshot from which to show how far the trial has come, with nothing by arm. It is not logged."""
    require(actor, Sight.CONDUCT)
    with reading(database, actor, Permission.VIEW, trial_id) as transaction:
        yield transaction


def has_seen_results(transaction: TrialTransaction, *, after: int) -> bool:
    """Whether the actor has read or exported unblinded results since this position in the ledger."""
    entry = ledger.c
    own = entry.chain == transaction.trial.id, entry.actor_id == transaction.actor.id, entry.position > after
    query = sa.select(entry.kind, entry.data).where(*own, entry.kind.in_((UnblindedRead.kind, Exported.kind)))
    return any(
        kind == Exported.kind or _SIGHTS.get(json.loads(data)["what"]) in (Sight.RESULTS, Sight.MANY)
        for kind, data in transaction.connection.execute(query).all()
    )


def _admit(
    database: Database, actor: Actor, trial_id: str, sight: Sight | Blinded, read: UnblindedRead | Exported
) -> None:
    if require(actor, sight) is LOGGED:
        commit_read(database, actor, trial_id, read)


def commit_read(database: Database, actor: Actor, trial_id: str, read: UnblindedRead | Exported) -> None:
    with changing(database, actor, Permission.VIEW, trial_id) as transaction:
        log_read(transaction, read)


def log_read(transaction: TrialTransaction, read: UnblindedRead | Exported) -> None:
    """Log a read inside a `changing` block, which must end before anything is shown."""
    if not _repeats_last_entry(transaction, read):
        transaction.apply(read)


def _repeats_last_entry(transaction: TrialTransaction, read: UnblindedRead | Exported) -> bool:
    """Whether the ledger's last entry is this very read, by this actor, a moment ago."""
    if read.what not in _REPEATABLE:
        return False
    last = last_entry(transaction.connection, transaction.trial.id)
    if last is None or last.at <= ago(_SAME_READ):
        return False
    return (last.kind, last.actor_id, last.data) == (read.kind, transaction.actor.id, canonical(read.data()))
