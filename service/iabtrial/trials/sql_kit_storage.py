"""A trial's kits in SQL. Finding the next one reads a few entries of one index, however many kits there are."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import fields
from functools import cache
from typing import Any

import sqlalchemy as sa

from iabtrial.domain.supply.kits import Kit, Shelf, shelf_key
from iabtrial.domain.supply.stock import Stock
from iabtrial.domain.trial.storage import Storage
from iabtrial.store.batches import rows_with_keys
from iabtrial.store.tables.kits import kits

_trial = sa.bindparam("trial", type_=sa.Text)
_KITS = sa.select(*(kits.c[each.name] for each in fields(Kit)))
_IN_TRIAL = _KITS.where(kits.c.trial_id == _trial)
_WITH_KEY = _IN_TRIAL.where(kits.c.code_key == sa.bindparam("key"))
_WITH_KEYS = _IN_TRIAL.where(kits.c.code_key.in_(sa.bindparam("keys", expanding=True)))
_EXPIRED = _IN_TRIAL.where(kits.c.status == "in_stock", kits.c.usable_until < sa.bindparam("at"))
_UPDATE = kits.update().where(kits.c.trial_id == _trial, kits.c.code_key == sa.bindparam("key"))
_CHANGEABLE = ("site", "site_key", "status", "shelf", "holder", "taken_by")


@cache
def _next_on_shelves(count: int) -> sa.Executable:
    """The first kits of each of a site's shelves, from a rank on."""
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


class KitStorage(Storage):
    """The part of `SqlStorage` that is about kits."""

    _connection: sa.Connection
    _id: str

    def kits(self, keys: Collection[str]) -> Iterator[Kit]:
        # No stored code has a NUL, and PostgreSQL refuses to look for one.
        wanted = [key for key in keys if "\0" not in key]
        if len(wanted) == 1:
            yield from self._kits(_WITH_KEY, key=wanted[0])
            return
        for row in rows_with_keys(self._connection, _WITH_KEYS, wanted, trial=self._id):
            yield Kit(**row._mapping)

    def next_kits(self, shelves: Sequence[Shelf], start: int, at: str, without: Collection[str]) -> list[Kit]:
        found = self._first_from(shelves, start, at, without)
        arms = {kit.arm for kit in found}
        return found + self._first_from([shelf for shelf in shelves if shelf.arm not in arms], 0, at, without)

    def _first_from(self, shelves: Sequence[Shelf], start: int, at: str, without: Collection[str]) -> list[Kit]:
        """The rows of kits that this transaction has changed are out of date, so it reads on past them."""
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
        return self._kits(_EXPIRED, at=at)

    def _kits(self, query: sa.Executable, **values: Any) -> list[Kit]:
        return [Kit(*row) for row in self._connection.execute(query, {"trial": self._id, **values}).all()]

    def _save_kits(self, stock: Stock) -> None:
        added, updated = [], []
        for key, kit in stock.changed.items():
            row = kit.row()
            if stock.is_new(key):
                added.append(row)
            else:
                updated.append({"trial": self._id, "key": key} | {name: row[name] for name in _CHANGEABLE})
        if added:
            self._connection.execute(kits.insert(), added)
        if updated:
            self._connection.execute(_UPDATE, updated)
