"""Checks a trial's ledger, replays it, and compares the result with what is stored."""

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import sqlalchemy as sa

from iabtrial.domain.events.enrolment import TOLERANCE
from iabtrial.domain.running import KINDS
from iabtrial.errors import IabtrialError, Unavailable, VerificationFailed
from iabtrial.stats.sums import Totals
from iabtrial.store.database import Database
from iabtrial.store.ledger import GENESIS, entry_hash
from iabtrial.store.tables.base import Json
from iabtrial.store.tables.trials import assignments, blocks, ledger, sums, trials
from iabtrial.text import canonical
from iabtrial.trials.stored import unknown_trial
from iabtrial.verification.replay import Replay

Row = dict[str, Any]
Rows = Callable[[str], Iterator[Row]]
"""One trial's rows of the named table, in key order, with JSON columns as text: from a database or an archive."""

TABLES = {table.name: table for table in (trials, ledger, assignments, sums, blocks)}
_NOT_IN_FORMAT_1 = ("format", "defaulted", "lookalike_key", "covered")
_DAMAGE = (IabtrialError, ArithmeticError, AttributeError, LookupError, TypeError, ValueError)


@dataclass(frozen=True)
class Verified:
    trial_id: str
    entries: int
    assignments: int
    head: str
    noted_head_position: int | None
    """Where in the chain the head hash noted earlier stands, if one was given."""


def stored_rows(connection: sa.Connection, trial_id: str) -> Rows:
    def rows(name: str) -> Iterator[Row]:
        table = TABLES[name]
        columns = [sa.type_coerce(c, sa.Text).label(c.name) if isinstance(c.type, Json) else c for c in table.c]
        key = list(table.primary_key)
        query = sa.select(*columns).where(key[0] == trial_id).order_by(*key).execution_options(yield_per=2000)
        with connection.execute(query) as result:
            for row in result:
                yield dict(zip(table.c.keys(), row, strict=True))

    return rows


def verify_trial(database: Database, trial_id: str, head: str | None = None) -> Verified:
    """Verify one snapshot of a trial. It writes nothing, and holds up no assignment."""
    with database.read() as connection:
        rows = stored_rows(connection, trial_id)
        if not trial_id.isprintable() or not any(next(rows(name), None) for name in ("trials", "ledger")):
            raise unknown_trial(connection, trial_id)
        return verify_rows(rows, head)


def verify_rows(rows: Rows, head: str | None = None) -> Verified:
    """Raises VerificationFailed, naming the first entry or row that disagrees."""
    place = "The trial's row"
    try:
        stored = next(rows("trials"), None)
        if stored is None:
            raise VerificationFailed("it is missing")
        replay, previous, position, noted = None, GENESIS, 0, None
        for position, entry in enumerate(rows("ledger"), start=1):
            place = f"Ledger entry {position}"
            if entry["position"] != position:
                raise VerificationFailed(f"it is missing, and entry {entry['position']} stands in its place")
            place += f" ({entry['kind']})"
            if entry_hash(previous, entry) != entry["hash"]:
                raise VerificationFailed("its hash does not match its contents and the entry before it")
            previous = entry["hash"]
            if head is not None and previous == head.strip().lower():
                noted = position
            if replay is None:
                replay = Replay(entry, stored["secret"])
            else:
                replay.apply(entry)
        place = "The ledger"
        if replay is None or position < stored["ledger_length"]:
            raise VerificationFailed(f"it ends at entry {position}, but should have {stored['ledger_length']} entries")
        if head is not None and noted is None:
            raise VerificationFailed(f"no entry has the head hash {head}, so the chain was rewritten or shortened")
        replay.finish()
        trial = replay.trial

        for number, (row, participant) in enumerate(zip_longest(rows("assignments"), replay.participants), start=1):
            place = f"The assignments row with sequence {number}"
            if participant:
                place += f" (participant {participant.participant_id!r})"
            _compare(assignments, row, participant.row() if participant else None)
        place = "The trial's row"
        _compare(trials, stored, trial.row() | {"ledger_length": position, "ledger_head": previous})
        places = {row["stratum"]: row["places"] for row in rows("blocks") if row["trial_id"] == trial.id}
        for stratum in sorted(places.keys() | trial.blocks.keys()):
            place = f"The blocks row for stratum {stratum}"
            if places.get(stratum) != canonical(trial.blocks.get(stratum)):
                raise VerificationFailed("its places left differ from those that the ledger gives")
        own = (row for row in rows("sums") if row["trial_id"] == trial.id)
        found = {(row["kind"], row["cell"]): json.loads(row["totals"]) for row in own}
        rebuilt = {(kind, cell): totals for kind in KINDS for cell, totals in trial.sums.cells(kind).items()}
        for kind, cell in sorted(found.keys() | rebuilt.keys()):
            place = f"The sums row for {kind} cell {cell}"
            _compare_totals(found.get((kind, cell)), rebuilt.get((kind, cell)))
    except Unavailable:
        raise
    except _DAMAGE as error:
        cause = error.message if isinstance(error, IabtrialError) else f"it cannot be read ({error!r})"
        raise VerificationFailed(f"{place} fails verification: {cause.rstrip('.')}.") from error
    return Verified(trial.id, position, len(replay.participants), previous, noted)


def _compare(table: sa.Table, stored: Row | None, rebuilt: Row | None) -> None:
    if stored is None or rebuilt is None:
        raise VerificationFailed("it is missing" if stored is None else "the ledger has no entry for it")
    for name, value in rebuilt.items():
        if name in _NOT_IN_FORMAT_1 and name not in stored:
            continue
        expected = canonical(value) if isinstance(table.c[name].type, Json) else value
        if stored[name] != expected:
            raise VerificationFailed(f"its {name} is {stored[name]!r}, but the ledger gives {expected!r}")


def _compare_totals(stored: Totals | None, rebuilt: Totals | None) -> None:
    """Counts and plain sums must be exact. Weighted sums rest on features that may differ in their last bits."""
    if stored is None or rebuilt is None:
        raise VerificationFailed("it is missing" if stored is None else "the ledger gives nothing for it")
    for found, expected in zip(stored, rebuilt, strict=True):
        slack = TOLERANCE * max(map(abs, expected))
        if found[0] != expected[0] or any(abs(a - b) > slack for a, b in zip(found, expected, strict=True)):
            raise VerificationFailed("its counts or sums differ from those that the ledger gives")
