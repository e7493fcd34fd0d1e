"""A trial's state in SQL: loading its parts as they are needed, and saving what changed."""

import json
import re
from collections.abc import Collection, Iterator, Mapping
from functools import cache
from typing import Any

import sqlalchemy as sa

from iabtrial.domain.participant import CHANGEABLE, CORRECTABLE, Participant
from iabtrial.domain.progress import Progress
from iabtrial.domain.running import Cells, Kind
from iabtrial.domain.storage import Observation, Storage
from iabtrial.domain.tallies import Tally
from iabtrial.domain.trial import COLUMNS, Trial
from iabtrial.domain.values import TRIAL_ID
from iabtrial.errors import NotFound
from iabtrial.stats.allocation import Row
from iabtrial.store.database import upsert
from iabtrial.store.ledger import Chain
from iabtrial.store.tables.base import Json
from iabtrial.store.tables.trials import assignments, blocks, former_ids, sums, tallies, trials
from iabtrial.trials.remembered import recall, remember
from iabtrial.trials.stored_kits import KitStorage

# Built once: making a statement costs more than running it.
_trial = sa.bindparam("trial", type_=sa.Text)
_TRIAL = trials.select().where(trials.c.id == _trial)
_LOCK_TRIAL = _TRIAL.with_for_update(key_share=True)
_UPDATE_TRIAL = trials.update().where(trials.c.id == _trial)
_SUMS = sa.select(sums.c.cell, sums.c.totals).where(sums.c.trial_id == _trial, sums.c.kind == sa.bindparam("kind"))
_BLOCK = sa.select(blocks.c.places).where(blocks.c.trial_id == _trial, blocks.c.stratum == sa.bindparam("stratum"))
_TALLY = sa.select(tallies.c.counts).where(tallies.c.trial_id == _trial, tallies.c.site_key == sa.bindparam("site"))
_END_BLOCKS = blocks.delete().where(blocks.c.trial_id == _trial)
_IN_TRIAL = assignments.select().where(assignments.c.trial_id == _trial)
_WITH_KEY = _IN_TRIAL.where(assignments.c.lookalike_key == sa.bindparam("key"))
_WITH_KEYS = _IN_TRIAL.where(assignments.c.lookalike_key.in_(sa.bindparam("keys", expanding=True)))
_FORMERLY = sa.select(former_ids.c.sequence).where(
    former_ids.c.trial_id == _trial, former_ids.c.lookalike_key == sa.bindparam("key")
)
_WITH_FORMER_KEY = _IN_TRIAL.where(assignments.c.sequence.in_(_FORMERLY))
_OBSERVED = [assignments.c[name] for name in Observation._fields]
_OBSERVATIONS = (
    sa.select(*(sa.type_coerce(each, sa.Text) if isinstance(each.type, Json) else each for each in _OBSERVED))
    .where(assignments.c.trial_id == _trial)
    .order_by(assignments.c.sequence)
)
_INSERT_PARTICIPANT = assignments.insert()
_UPDATE_PARTICIPANT = assignments.update().where(
    assignments.c.trial_id == _trial, assignments.c.sequence == sa.bindparam("number")
)

_KEYS_AT_ONCE = 500


def trial_row(connection: sa.Connection, trial_id: str, *, lock: bool = False) -> sa.RowMapping:
    row = None
    if re.fullmatch(TRIAL_ID, trial_id):
        query = _LOCK_TRIAL if lock else _TRIAL
        row = connection.execute(query, {"trial": trial_id}).mappings().first()
    if row is None:
        raise unknown_trial(connection, trial_id)
    return row


def unknown_trial(connection: sa.Connection, trial_id: str) -> NotFound:
    """Only an admin gets as far as an unknown ID, so naming other trials gives nothing away."""
    known = list(connection.scalars(sa.select(trials.c.id).order_by(trials.c.created_at.desc()).limit(20)))
    advice = f"The newest trials are {', '.join(map(repr, known))}." if known else "There are no trials yet."
    return NotFound(f"Unknown trial {trial_id!r}. {advice}", field="trial_id", choices=known)


def trial_from_row(row: Mapping[Any, Any], storage: Storage | None = None) -> Trial:
    """Without a storage, it has only what the row holds: no participants, blocks or sums."""
    columns = {name: row[name] for name in COLUMNS}
    columns["assigned"] = list(row["assigned"])
    columns["progress"] = Progress(**(row["progress"] or {}))
    return Trial(design_text=row["design"], storage=storage or Storage(), **columns)


def row_of(trial: Trial, chain: Chain) -> dict[str, Any]:
    return trial.row() | {"ledger_length": chain.length, "ledger_head": chain.head}


class SqlStorage(KitStorage):
    """The parts of one trial, as they stood when its row was read."""

    def __init__(self, connection: sa.Connection, row: sa.RowMapping) -> None:
        self._connection = connection
        self._row = row
        self._id = row["id"]
        self._known = recall(self._id, row["ledger_head"])

    def sums(self, kind: Kind) -> Cells:
        if kind in self._known.sums:
            return dict(self._known.sums[kind])
        rows = self._connection.execute(_SUMS, {"trial": self._id, "kind": kind})
        return {row.cell: row.totals for row in rows}

    def tally(self, site_key: str) -> Tally:
        if site_key in self._known.tallies:
            return dict(self._known.tallies[site_key])
        return self._connection.scalar(_TALLY, {"trial": self._id, "site": site_key}) or {}

    def block(self, stratum: str) -> Row | None:
        if stratum in self._known.blocks:
            return self._known.blocks[stratum]
        places: Row | None = self._connection.scalar(_BLOCK, {"trial": self._id, "stratum": stratum})
        return places

    def participants(self, keys: Collection[str]) -> Iterator[Participant]:
        # No stored ID has a NUL, and PostgreSQL refuses to look for one.
        wanted = [key for key in keys if "\0" not in key]
        for start in range(0, len(wanted), _KEYS_AT_ONCE):
            batch = wanted[start : start + _KEYS_AT_ONCE]
            if len(batch) == 1:
                rows = self._connection.execute(_WITH_KEY, {"trial": self._id, "key": batch[0]})
            else:
                rows = self._connection.execute(_WITH_KEYS, {"trial": self._id, "keys": batch})
            yield from map(Participant.from_row, rows.mappings())

    def former_holders(self, key: str) -> list[Participant]:
        if "\0" in key:
            return []
        rows = self._connection.execute(_WITH_FORMER_KEY, {"trial": self._id, "key": key})
        return [Participant.from_row(row) for row in rows.mappings()]

    def observations(self) -> Iterator[Observation]:
        # A look holds the trial's lock, and most of its time would go on parsing the same few targets and strata.
        read = cache(json.loads)
        rows = self._connection.execute(_OBSERVATIONS, {"trial": self._id}).all()
        for arm, treatment, outcome, event, status, target, site, strata, covariates, superseded in rows:
            baseline = (site, read(strata), read(covariates), read(superseded))
            yield Observation(arm, treatment, outcome, event, status, read(target), *baseline)

    def save(self, trial: Trial, chain: Chain) -> None:
        self._save_participants(trial)
        self._save_former_ids(trial)
        self._save_kits(trial.stock)
        self._save_sums(trial)
        self._save_blocks(trial)
        self._save_tallies(trial)
        chain.save(self._connection)
        row = row_of(trial, chain)
        changes = {name: value for name, value in row.items() if value != self._row[name]}
        self._connection.execute(_UPDATE_TRIAL, {"trial": self._id, **changes})
        remember(trial, chain.head, self._known)

    def _save_participants(self, trial: Trial) -> None:
        already_stored = sum(self._row["assigned"])
        added, updated, corrected = [], [], []
        for sequence, participant in trial.roster.changed.items():
            if sequence > already_stored:
                added.append(participant.row())
            elif participant.superseded:
                row = participant.row()
                values = {name: row[name] for name in (*CHANGEABLE, *CORRECTABLE)}
                corrected.append({"trial": self._id, "number": sequence, **values})
            else:
                values = {name: getattr(participant, name) for name in CHANGEABLE}
                updated.append({"trial": self._id, "number": sequence, **values})
        if added:
            self._connection.execute(_INSERT_PARTICIPANT, added)
        for rows in (updated, corrected):
            if rows:
                self._connection.execute(_UPDATE_PARTICIPANT, rows)

    def _save_former_ids(self, trial: Trial) -> None:
        for key, sequences in trial.roster.retired.items():
            stored = self._connection.scalars(_FORMERLY, {"trial": self._id, "key": key})
            for sequence in sequences.difference(stored):
                row = {"trial_id": self._id, "lookalike_key": key, "sequence": sequence}
                self._connection.execute(former_ids.insert(), row)

    def _save_sums(self, trial: Trial) -> None:
        trial.sums.settle()
        rows = []
        for kind, cell in sorted(trial.sums.changed):
            totals = trial.sums.cells(kind)[cell]
            rows.append({"trial_id": self._id, "kind": kind, "cell": cell, "totals": totals})
        upsert(self._connection, sums, rows)

    def _save_tallies(self, trial: Trial) -> None:
        changed = trial.roster.tallies.changed
        rows = [{"trial_id": self._id, "site_key": site, "counts": tally} for site, tally in changed.items()]
        upsert(self._connection, tallies, rows)

    def _save_blocks(self, trial: Trial) -> None:
        if trial.stored_blocks_ended:
            self._connection.execute(_END_BLOCKS, {"trial": self._id})
        rows = [{"trial_id": self._id, "stratum": key, "places": places} for key, places in trial.blocks.items()]
        upsert(self._connection, blocks, rows)
