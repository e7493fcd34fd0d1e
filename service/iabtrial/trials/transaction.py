"""One use case, one transaction: lock the trial, decide, and save the change with its ledger entry."""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice
from typing import Any

import sqlalchemy as sa

from iabtrial.domain.events.base import Event
from iabtrial.domain.participant import RECORDED, Participant
from iabtrial.domain.roles import Actor, Permission
from iabtrial.domain.running import Cells, Kind
from iabtrial.domain.trial import Trial
from iabtrial.domain.values import TRIAL_ID
from iabtrial.errors import NotFound
from iabtrial.store.database import Database, upsert
from iabtrial.store.ledger import Chain
from iabtrial.store.tables.trials import assignments, blocks, sums, trials
from iabtrial.text import fold

# Built once: making a statement costs more than running it.
_trial = sa.bindparam("trial", type_=sa.Text)
_TRIAL = trials.select().where(trials.c.id == _trial)
_LOCK_TRIAL = _TRIAL.with_for_update(key_share=True)
_UPDATE_TRIAL = trials.update().where(trials.c.id == _trial)
_SUMS = sa.select(sums.c.cell, sums.c.totals).where(sums.c.trial_id == _trial, sums.c.kind == sa.bindparam("kind"))
_BLOCK = sa.select(blocks.c.places).where(blocks.c.trial_id == _trial, blocks.c.stratum == sa.bindparam("stratum"))
_IN_TRIAL = assignments.select().where(assignments.c.trial_id == _trial)
_PARTICIPANT = _IN_TRIAL.where(assignments.c.participant_key == sa.bindparam("key"))
_PARTICIPANTS = _IN_TRIAL.where(assignments.c.participant_key.in_(sa.bindparam("keys", expanding=True)))
_INSERT_PARTICIPANT = assignments.insert()
_UPDATE_PARTICIPANT = assignments.update().where(
    assignments.c.trial_id == _trial, assignments.c.sequence == sa.bindparam("number")
)

_REMEMBERED_TRIALS = 100
_latest_sums: dict[str, tuple[str, dict[Kind, Cells]]] = {}
"""Each trial's sums as this process last saved them, and the ledger head that went with them. A head fixes the whole
state, so after a failed commit or another replica's write it no longer matches, and the sums are read again."""


def trial_from_row(row: Mapping[Any, Any], **loaders: Any) -> Trial:
    columns = {name: row[name] for name in row if name not in ("design", "ledger_length", "ledger_head")}
    return Trial(design_text=row["design"], **columns, **loaders)


def trial_row(connection: sa.Connection, trial_id: str, *, lock: bool = False) -> sa.RowMapping:
    found = re.fullmatch(TRIAL_ID, trial_id) and (
        connection.execute(_LOCK_TRIAL if lock else _TRIAL, {"trial": trial_id}).mappings().first()
    )
    if not found:
        raise unknown_trial(connection, trial_id)
    return found


def unknown_trial(connection: sa.Connection, trial_id: str) -> NotFound:
    """Only an admin gets as far as an unknown ID, so naming other trials gives nothing away."""
    known = list(connection.scalars(sa.select(trials.c.id).order_by(trials.c.created_at.desc()).limit(20)))
    advice = f"The newest trials are {', '.join(map(repr, known))}." if known else "There are no trials yet."
    return NotFound(f"Unknown trial {trial_id!r}. {advice}", field="trial_id", choices=known)


class TrialTransaction:
    """A trial loaded for one actor. Changes are made in memory, and `save` writes them all."""

    def __init__(self, connection: sa.Connection, actor: Actor, row: sa.RowMapping) -> None:
        self.connection = connection
        self.actor = actor
        self.trial = trial_from_row(row, load_sums=self._load_sums, load_block=self._load_block)
        self.chain = Chain(row["id"], row["ledger_length"], row["ledger_head"])
        self._stored = {**row, "assigned": None}
        self._participants: dict[str, Participant | None] = {}
        self._changed: dict[int, Participant] = {}
        head, cells = _latest_sums.get(row["id"], (None, {}))
        self._known_sums = cells if head == row["ledger_head"] else {}

    def log(self, kind: str, data: Mapping[str, Any], *, actor: Actor | None = None, at: str | None = None) -> None:
        actor = actor or self.actor
        self.chain.append(actor.name, actor.id, kind, data, at)

    def apply(self, event: Event, *, actor: Actor | None = None, at: str | None = None) -> None:
        """Make the change that the event stands for, and add it to the ledger."""
        actor = actor or self.actor
        self.chain.append(actor.name, actor.id, event.kind, event.data(), at)

    def find(self, participant_id: str) -> Participant | None:
        """The participant with this ID, at any site."""
        key = fold(participant_id)
        if "\0" in key:  # No stored ID has one, and PostgreSQL refuses to look for it.
            return None
        if key not in self._participants:
            row = self.connection.execute(_PARTICIPANT, {"trial": self.trial.id, "key": key}).mappings().first()
            self._participants[key] = Participant.from_row(row) if row else None
        return self._participants[key]

    def preload(self, participant_ids: Iterable[str]) -> None:
        """Fetch many participants in few queries, ahead of `find`."""
        keys = iter({fold(participant_id) for participant_id in participant_ids} - self._participants.keys())
        while batch := list(islice(keys, 500)):
            self._participants.update(dict.fromkeys(batch))
            for row in self.connection.execute(_PARTICIPANTS, {"trial": self.trial.id, "keys": batch}).mappings():
                self._participants[row["participant_key"]] = Participant.from_row(row)

    def participant(self, participant_id: str) -> Participant:
        """The participant with this ID, if the actor may see them."""
        found = self.find(participant_id)
        if found is None or not self.actor.works_at(found.site):
            where = " at your site" if self.actor.site else ""
            raise NotFound(
                f"Unknown participant {participant_id!r}: nobody with that ID has been assigned in {self.trial.id!r}"
                f"{where}. Assign a participant before recording anything for them.",
                field="participant_id",
            )
        return found

    def add(self, participant: Participant) -> None:
        self.connection.execute(_INSERT_PARTICIPANT, participant.row())
        self._participants[fold(participant.participant_id)] = participant

    def change(self, before: Participant, kind: str, reason: str | None, **values: Any) -> Participant:
        """Give a participant new values, with the running sums and the ledger entry that go with them."""
        after = replace(before, revision=before.revision + 1, **values)
        self.trial.change_participant(before, after)
        self._participants[fold(after.participant_id)] = self._changed[after.sequence] = after
        who = {"sequence": after.sequence, "participant_id": after.participant_id}
        self.log(kind, {**who, "before": before.recorded(), "after": after.recorded(), "reason": reason})
        return after

    def save(self) -> None:
        if not self.chain.unsaved:
            return
        connection, trial = self.connection, self.trial
        if self._changed:
            connection.execute(
                _UPDATE_PARTICIPANT,
                [
                    {"trial": trial.id, "number": number, **{name: getattr(changed, name) for name in RECORDED}}
                    for number, changed in self._changed.items()
                ],
            )
        trial.sums.settle()
        cells = [
            {"trial_id": trial.id, "kind": kind, "cell": cell, "totals": trial.sums.cells(kind)[cell]}
            for kind, cell in sorted(trial.sums.changed)
        ]
        upsert(connection, sums, cells)
        upsert(connection, blocks, [{"trial_id": trial.id, "stratum": s, "places": p} for s, p in trial.blocks.items()])
        self.chain.save(connection)
        row = trial.row() | {"ledger_length": self.chain.length, "ledger_head": self.chain.head}
        changes = {name: value for name, value in row.items() if value != self._stored[name]}
        connection.execute(_UPDATE_TRIAL, {"trial": trial.id, **changes})
        if len(_latest_sums) > _REMEMBERED_TRIALS:
            _latest_sums.clear()
        _latest_sums[trial.id] = self.chain.head, self._known_sums | trial.sums.loaded

    def _load_sums(self, kind: Kind) -> Cells:
        if kind in self._known_sums:
            return dict(self._known_sums[kind])
        return {row.cell: row.totals for row in self.connection.execute(_SUMS, {"trial": self.trial.id, "kind": kind})}

    def _load_block(self, stratum: str) -> list[int] | None:
        places: list[int] | None = self.connection.scalar(_BLOCK, {"trial": self.trial.id, "stratum": stratum})
        return places


@contextmanager
def changing(database: Database, actor: Actor, permission: Permission, trial_id: str) -> Iterator[TrialTransaction]:
    """The trial, locked. What the block does is committed durably as it ends, or not at all if it raises."""
    actor.require(permission, trial_id)
    with database.write() as connection:
        transaction = TrialTransaction(connection, actor, trial_row(connection, trial_id, lock=True))
        yield transaction
        transaction.save()


@contextmanager
def reading(database: Database, actor: Actor, permission: Permission, trial_id: str) -> Iterator[TrialTransaction]:
    """A snapshot of the trial, with no lock. Nothing that the block does is saved."""
    actor.require(permission, trial_id)
    with database.read() as connection:
        yield TrialTransaction(connection, actor, trial_row(connection, trial_id))
