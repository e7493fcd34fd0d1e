"""A trial's state in SQL: loading its parts as they are needed, and saving what changed."""

import json
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cache, lru_cache
from typing import Any

import sqlalchemy as sa

from iabtrial.domain.participants.participant import CHANGEABLE, CORRECTABLE, Participant
from iabtrial.domain.participants.running_sums import Cells, SumsKind
from iabtrial.domain.participants.sites import SiteCounts
from iabtrial.domain.supply.kits import Kit, Shelf, shelf_key
from iabtrial.domain.supply.stock import Stock
from iabtrial.domain.trial.progress import Progress
from iabtrial.domain.trial.state import COLUMNS, Trial
from iabtrial.domain.trial.storage import Observation, Storage
from iabtrial.errors import NotFound
from iabtrial.stats.allocation import BalanceRow
from iabtrial.store import rows
from iabtrial.store.batches import rows_with_keys
from iabtrial.store.ledger import Chain
from iabtrial.store.tables.base import Json, as_text
from iabtrial.store.tables.trials import assignments, blocks, former_ids, kits, sums, tallies, trials
from iabtrial.values import TRIAL_ID

_MOST_CACHED_TRIALS = 100

# Built once: making a statement costs more than running it.
_trial = sa.bindparam("trial", type_=sa.Text)
_END_BLOCKS = blocks.delete().where(blocks.c.trial_id == _trial)
_IN_TRIAL = assignments.select().where(assignments.c.trial_id == _trial)
_WITH_KEYS = sa.select(*map(as_text, assignments.c)).where(
    assignments.c.trial_id == _trial, assignments.c.lookalike_key.in_(sa.bindparam("keys", expanding=True))
)
_ASSIGNMENT_COLUMNS = assignments.c.keys()
_JSON_COLUMNS = [column.name for column in assignments.c if isinstance(column.type, Json)]
_FORMERLY = sa.select(former_ids.c.sequence).where(
    former_ids.c.trial_id == _trial, former_ids.c.lookalike_key == sa.bindparam("key")
)
_WITH_FORMER_KEY = _IN_TRIAL.where(assignments.c.sequence.in_(_FORMERLY))
_OBSERVED = [assignments.c[name] for name in Observation._fields]
_OBSERVATIONS = (
    sa.select(*map(as_text, _OBSERVED)).where(assignments.c.trial_id == _trial).order_by(assignments.c.sequence)
)
_KITS = sa.select(*(kits.c[each.name] for each in fields(Kit)))
_KITS_IN_TRIAL = _KITS.where(kits.c.trial_id == _trial)
_KIT_WITH_KEY = _KITS_IN_TRIAL.where(kits.c.code_key == sa.bindparam("key"))
_KITS_WITH_KEYS = _KITS_IN_TRIAL.where(kits.c.code_key.in_(sa.bindparam("keys", expanding=True)))
_EXPIRED_KITS = _KITS_IN_TRIAL.where(kits.c.status == "in_stock", kits.c.usable_until < sa.bindparam("at"))
_UPDATE_KIT = kits.update().where(kits.c.trial_id == _trial, kits.c.code_key == sa.bindparam("key"))
_CHANGEABLE_IN_KIT = ("site", "site_key", "status", "shelf", "holder", "taken_by")


@cache
def _next_on_shelves(count: int) -> sa.Executable:
    """The query for the first kits on each of `count` shelves, from a rank on. It reads a few entries of one index."""
    parts = []
    for number in range(count):
        first = _KITS.where(
            kits.c.shelf == sa.bindparam(f"shelf_{number}"),
            kits.c.rank >= sa.bindparam("start"),
            kits.c.usable_until >= sa.bindparam("at"),
        )
        first = first.order_by(kits.c.rank, kits.c.code_key).limit(sa.bindparam("most", type_=sa.Integer))
        parts.append(first.subquery().select())
    return sa.union_all(*parts)


def trial_row(connection: sa.Connection, trial_id: str, *, lock: bool = False) -> rows.Row:
    found = []
    if re.fullmatch(TRIAL_ID, trial_id):
        found = rows.select(connection, trials, {"id": trial_id}, lock=lock)
    if not found:
        raise unknown_trial(connection, trial_id)
    return found[0]


def unknown_trial(connection: sa.Connection, trial_id: str) -> NotFound:
    """The error for an unknown ID. It names other trials, which is safe because only an admin gets this far."""
    known = list(connection.scalars(sa.select(trials.c.id).order_by(trials.c.created_at.desc()).limit(20)))
    advice = f"The newest trials are {', '.join(map(repr, known))}." if known else "There are no trials yet."
    return NotFound(f"Unknown trial {trial_id!r}. {advice}", field="trial_id", choices=known)


def trial_from_row(row: Mapping[Any, Any], storage: Storage | None = None) -> Trial:
    """The trial that a row holds. Without a storage, it has no participants, blocks or sums."""
    columns = {name: row[name] for name in COLUMNS}
    columns["assigned"] = list(row["assigned"])
    columns["progress"] = Progress(**(row["progress"] or {}))
    return Trial(design_text=row["design"], storage=storage or Storage(), **columns)


def row_of(trial: Trial, chain: Chain) -> dict[str, Any]:
    return trial.row() | {"ledger_length": chain.length, "ledger_head": chain.head}


class SqlStorage(Storage):
    """The parts of one trial, as they stood when its row was read."""

    def __init__(self, connection: sa.Connection, row: rows.Row) -> None:
        self._connection = connection
        self._row = row
        self._id = row["id"]
        self._known = _cached_state(self._id, row["ledger_head"])

    def sums(self, kind: SumsKind) -> Cells:
        if kind in self._known.sums:
            return dict(self._known.sums[kind])
        return {row["cell"]: row["totals"] for row in self._select(sums, kind=kind)}

    def site_counts(self, site_key: str) -> SiteCounts:
        if site_key in self._known.tallies:
            return dict(self._known.tallies[site_key])
        found = self._select(tallies, site_key=site_key)
        return found[0]["counts"] if found else {}

    def block(self, stratum: str) -> BalanceRow | None:
        if stratum in self._known.blocks:
            return self._known.blocks[stratum]
        found = self._select(blocks, stratum=stratum)
        return found[0]["places"] if found else None

    def participants(self, keys: Collection[str]) -> Iterator[Participant]:
        # No stored ID has a NUL, and PostgreSQL refuses to look for one.
        wanted = [key for key in keys if "\0" not in key]
        if len(wanted) == 1:
            yield from map(Participant.from_row, self._select(assignments, lookalike_key=wanted[0]))
            return
        # Most of their lists are empty or alike. A participant is never changed in place, so they can share them.
        read = lru_cache(maxsize=1000)(json.loads)
        for values in rows_with_keys(self._connection, _WITH_KEYS, wanted, trial=self._id):
            row = dict(zip(_ASSIGNMENT_COLUMNS, values, strict=True))
            for name in _JSON_COLUMNS:
                row[name] = read(row[name])
            yield Participant.from_row(row)

    def former_holders(self, key: str) -> list[Participant]:
        if "\0" in key:
            return []
        found = self._connection.execute(_WITH_FORMER_KEY, {"trial": self._id, "key": key})
        return [Participant.from_row(row) for row in found.mappings()]

    def observations(self) -> Iterator[Observation]:
        # This runs under the trial's lock, and most of its time would go on parsing the same few targets and strata.
        read = cache(json.loads)
        found = self._connection.execute(_OBSERVATIONS, {"trial": self._id}).all()
        for arm, treatment, outcome, event, status, target, site, strata, covariates, superseded in found:
            baseline = (site, read(strata), read(covariates), read(superseded))
            yield Observation(arm, treatment, outcome, event, status, read(target), *baseline)

    def kits(self, keys: Collection[str]) -> Iterator[Kit]:
        # No stored code has a NUL, and PostgreSQL refuses to look for one.
        wanted = [key for key in keys if "\0" not in key]
        if len(wanted) == 1:
            yield from self._kits(_KIT_WITH_KEY, key=wanted[0])
            return
        for row in rows_with_keys(self._connection, _KITS_WITH_KEYS, wanted, trial=self._id):
            yield Kit(**row._mapping)

    def next_kits(self, shelves: Sequence[Shelf], start: int, at: str, without: Collection[str]) -> list[Kit]:
        found = self._first_from(shelves, start, at, without)
        arms = {kit.arm for kit in found}
        return found + self._first_from([shelf for shelf in shelves if shelf.arm not in arms], 0, at, without)

    def _first_from(self, shelves: Sequence[Shelf], start: int, at: str, without: Collection[str]) -> list[Kit]:
        """Each shelf's first usable kit from rank `start` on, passing over the kits in `without`.

        Those are the kits that this transaction has changed, whose rows are out of date.
        """
        found: dict[str, Kit] = {}
        most = 1
        while shelves:
            keys = {f"shelf_{number}": shelf_key(self._id, shelf) for number, shelf in enumerate(shelves)}
            query = _next_on_shelves(len(shelves))
            read = self._kits(query, start=start, at=at, most=most, **keys)
            for kit in sorted(read, key=lambda kit: kit.place):
                if kit.key not in without:
                    found.setdefault(kit.arm, kit)
            unfinished = [shelf for shelf in shelves if shelf.arm not in found]
            shelves = [shelf for shelf in unfinished if sum(kit.arm == shelf.arm for kit in read) == most]
            most *= 8
        return list(found.values())

    def expired_kits(self, at: str) -> list[Kit]:
        return self._kits(_EXPIRED_KITS, at=at)

    def _kits(self, query: sa.Executable, **values: Any) -> list[Kit]:
        return [Kit(*row) for row in self._connection.execute(query, {"trial": self._id, **values}).all()]

    def _select(self, table: sa.Table, **key: str) -> list[rows.Row]:
        return rows.select(self._connection, table, {"trial_id": self._id, **key})

    def save(self, trial: Trial, chain: Chain, writes: rows.Writes) -> None:
        """Write all that changed, along with the `writes` that the caller has."""
        self._save_former_ids(trial)
        self._save_kits(trial.stock)
        if trial.stored_blocks_ended:
            self._connection.execute(_END_BLOCKS, {"trial": self._id})
        self._add_participants(trial, writes)
        self._add_running_state(trial, writes)
        chain.add_to(writes)
        row = row_of(trial, chain)
        changes = {name: value for name, value in row.items() if value != self._row[name]}
        writes.update(trials, {"id": self._id, **changes})
        writes.send(self._connection)
        _cache_state(trial, chain.head, self._known)

    def _save_former_ids(self, trial: Trial) -> None:
        for key, sequences in trial.roster.retired.items():
            stored = self._connection.scalars(_FORMERLY, {"trial": self._id, "key": key})
            for sequence in sequences.difference(stored):
                row = {"trial_id": self._id, "lookalike_key": key, "sequence": sequence}
                self._connection.execute(former_ids.insert(), row)

    def _save_kits(self, stock: Stock) -> None:
        added, updated = [], []
        for key, kit in stock.changed.items():
            row = kit.row()
            if stock.is_new(key):
                added.append(row)
            else:
                updated.append({"trial": self._id, "key": key} | {name: row[name] for name in _CHANGEABLE_IN_KIT})
        if added:
            self._connection.execute(kits.insert(), added)
        if updated:
            self._connection.execute(_UPDATE_KIT, updated)

    def _add_participants(self, trial: Trial, writes: rows.Writes) -> None:
        already_stored = sum(self._row["assigned"])
        for sequence, participant in trial.roster.changed.items():
            if sequence > already_stored:
                writes.insert(assignments, participant.row())
                continue
            values = {name: getattr(participant, name) for name in CHANGEABLE}
            if participant.superseded:
                row = participant.row()
                values |= {name: row[name] for name in CORRECTABLE}
            writes.update(assignments, {"trial_id": self._id, "sequence": sequence, **values})

    def _add_running_state(self, trial: Trial, writes: rows.Writes) -> None:
        trial.sums.flush()
        for kind, cell in sorted(trial.sums.changed):
            totals = trial.sums.cells(kind)[cell]
            writes.upsert(sums, {"trial_id": self._id, "kind": kind, "cell": cell, "totals": totals})
        for stratum, places in trial.blocks.items():
            writes.upsert(blocks, {"trial_id": self._id, "stratum": stratum, "places": places})
        for site, tally in trial.roster.site_counts.changed.items():
            writes.upsert(tallies, {"trial_id": self._id, "site_key": site, "counts": tally})


@dataclass(frozen=True)
class CachedState:
    """The running state that this process last saved for a trial, which spares the next assignment its queries.

    It is kept with the ledger head that was saved with it. After a failed commit or another replica's write the head no
    longer matches, and the state is read again. Threads share it, so its parts are copied before they are changed.
    """

    head: str
    sums: dict[SumsKind, Cells] = field(default_factory=dict)
    tallies: dict[str, SiteCounts] = field(default_factory=dict)
    blocks: dict[str, BalanceRow] = field(default_factory=dict)


_latest: dict[str, CachedState] = {}


def _cached_state(trial_id: str, head: str) -> CachedState:
    known = _latest.get(trial_id)
    if known is None or known.head != head:
        return CachedState(head)
    return known


def _cache_state(trial: Trial, head: str, earlier: CachedState) -> None:
    """Cache the state that was just saved, along with whatever of the `earlier` state has not changed."""
    if len(_latest) > _MOST_CACHED_TRIALS:
        _latest.clear()
    earlier_blocks = {} if trial.stored_blocks_ended else earlier.blocks
    _latest[trial.id] = CachedState(
        head=head,
        sums=earlier.sums | trial.sums.loaded,
        tallies=earlier.tallies | trial.roster.site_counts.changed,
        blocks=earlier_blocks | trial.blocks,
    )
