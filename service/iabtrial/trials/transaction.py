"""One use case, one transaction: lock the trial, decide, and save the change with its ledger entry."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import sqlalchemy as sa

from iabtrial.domain.events import participant_in
from iabtrial.domain.events.analyses import LookTaken, StoppingRuleMet
from iabtrial.domain.events.base import Event, TrialEvent
from iabtrial.domain.participants.participant import Participant
from iabtrial.domain.roles import SERVICE, Actor, Permission
from iabtrial.domain.trial.stopping_rules import check_is_due, newly_met
from iabtrial.errors import NotFound
from iabtrial.store.clock import timestamp
from iabtrial.store.database import Database
from iabtrial.store.ledger import Chain
from iabtrial.store.rows import Row, Writes
from iabtrial.store.tables.trials import mentions
from iabtrial.trials.looks import next_analysis
from iabtrial.trials.sql_storage import SqlStorage, trial_from_row, trial_row


class TrialTransaction:
    """A trial loaded for one actor. Events change it in memory, and `save` writes all their changes."""

    def __init__(self, connection: sa.Connection, actor: Actor, row: Row) -> None:
        self.connection = connection
        self.actor = actor
        self._storage = SqlStorage(connection, row)
        self.trial = trial_from_row(row, self._storage)
        self.chain = Chain(row["id"], row["ledger_length"], row["ledger_head"])
        self._writes = Writes()

    def apply(self, event: Event, *, actor: Actor | None = None, at: str | None = None) -> None:
        """Make the change that the event stands for, and add it to the ledger."""
        actor = actor or self.actor
        at = at or timestamp()
        sequel = None
        if isinstance(event, TrialEvent):
            event.apply(self.trial, at)
            sequel = event.sequel(self.trial)
        self.chain.append(actor.name, actor.id, event.kind, event.data(), at)
        sequence = participant_in(event, self.trial.roster)
        if sequence is not None:
            mention = {"trial_id": self.trial.id, "sequence": sequence, "position": self.chain.length}
            self._writes.insert(mentions, mention)
        if sequel is not None:
            self.apply(sequel, actor=SERVICE)

    def take_due_look(self) -> None:
        """Make the interim or final analysis of a group-sequential design, if one is due."""
        look = next_analysis(self.trial)
        if look is not None:
            self.apply(LookTaken.of(self.trial, look), actor=SERVICE)

    def find(self, participant_id: str) -> Participant | None:
        """The participant with this ID, at any site."""
        return self.trial.roster.find(participant_id)

    def preload(self, participant_ids: Iterable[str]) -> None:
        """Fetch many participants in few queries, ahead of `find`."""
        self.trial.roster.preload(participant_ids)

    def participant(self, participant_id: str) -> Participant:
        """The participant with this ID, if the actor may see them."""
        found = self.find(participant_id)
        if found is None or not self.actor.works_at(found.site):
            self._explain_former_id(participant_id)
            where = " at your site" if self.actor.site else ""
            raise NotFound(
                f"Unknown participant {participant_id!r}: nobody with that ID has been assigned in {self.trial.id!r}"
                f"{where}. Assign a participant before recording anything for them.",
                field="participant_id",
            )
        return found

    def _explain_former_id(self, participant_id: str) -> None:
        for holder in self.trial.roster.former_holders(participant_id):
            if self.actor.works_at(holder.site):
                message = f"The ID {participant_id!r} was corrected to {holder.participant_id!r}."
                raise NotFound(f"{message} If you mean that person, use the new ID.", field="participant_id")

    def save(self) -> None:
        if self.chain.unsaved:
            self._storage.save(self.trial, self.chain, self._writes)


@contextmanager
def changing(database: Database, actor: Actor, permission: Permission, trial_id: str) -> Iterator[TrialTransaction]:
    """The trial, locked. What the block does is committed durably as it ends, or not at all if it raises."""
    actor.require(permission, trial_id)
    with database.write() as connection:
        transaction = TrialTransaction(connection, actor, trial_row(connection, trial_id, lock=True))
        yield transaction
        # However many outcomes the block recorded, they bring at most one interim analysis.
        transaction.take_due_look()
        transaction.save()


@contextmanager
def reading(database: Database, actor: Actor, permission: Permission, trial_id: str) -> Iterator[TrialTransaction]:
    """A snapshot of the trial, with no lock. Nothing that the block does is saved."""
    actor.require(permission, trial_id)
    with database.read() as connection:
        yield TrialTransaction(connection, actor, trial_row(connection, trial_id))


@contextmanager
def checking_stopping_rules(transaction: TrialTransaction) -> Iterator[None]:
    """Check the stopping rules after the block, if it took the number of outcomes past a multiple of `look_every`."""
    trial = transaction.trial
    outcomes_before = trial.sums.outcomes()
    yield
    if not check_is_due(trial, outcomes_before):
        return
    met = newly_met(trial)
    if met is not None:
        transaction.apply(StoppingRuleMet.of(trial, met), actor=SERVICE)
