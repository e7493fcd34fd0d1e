"""A trial's kits, by code and by shelf."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from heapq import heappop, heappush
from itertools import chain

from iabtrial.domain.supply.kits import RANKS, Kit, Shelf, ShelfPlace, usable_until
from iabtrial.errors import VerificationFailed
from iabtrial.text import fold


class StockStorage:
    """Where a stock finds stored kits. This one is empty."""

    def kits(self, keys: Collection[str]) -> Iterable[Kit]:
        return ()

    def next_kits(self, shelves: Sequence[Shelf], start: int, at: str, without: Collection[str]) -> list[Kit]:
        """For each of one site's shelves, its first usable kit from the rank `start` on, going round at the end."""
        return []

    def expired_kits(self, at: str) -> list[Kit]:
        """The kits that have expired but are still on a shelf."""
        return []


class Stock:
    """Loads each kit when it is first asked for, and remembers what is to be saved."""

    def __init__(self, storage: StockStorage) -> None:
        self._storage = storage
        self._stored: dict[str, Kit | None] = {}
        self.changed: dict[str, Kit] = {}
        """Every kit that was added or changed since the trial was loaded, by key."""
        self._shelved: dict[Shelf, list[ShelfPlace]] = defaultdict(list)
        """The places of those among them that are in stock."""
        self._unsorted: set[Shelf] = set()
        self._expiries: list[tuple[str, str]] = []
        """A heap of when each was last usable, with its key."""

    def preload(self, codes: Iterable[str]) -> None:
        """Fetch many kits at once, ahead of `find`."""
        keys = {key for key in map(fold, codes) if key not in self._stored and key not in self.changed}
        if keys:
            self._stored.update(dict.fromkeys(keys))
            self._stored.update((kit.key, kit) for kit in self._storage.kits(keys))

    def find(self, code: str) -> Kit | None:
        self.preload([code])
        key = fold(code)
        return self.changed.get(key) or self._stored[key]

    def spelling(self, code: str) -> str | None:
        kit = self.find(code)
        return None if kit is None else kit.code

    def named(self, code: str) -> Kit:
        """The kit that an event names."""
        kit = self.find(code)
        if kit is None or kit.code != code:
            raise VerificationFailed(f"the kit {code!r} was never loaded")
        return kit

    def is_new(self, key: str) -> bool:
        """Whether a changed kit has yet to be stored."""
        return self._stored[key] is None

    def put(self, kit: Kit) -> None:
        """Add a kit that `find` did not find, or replace one with its new values."""
        before = self.changed.get(kit.key)
        if before is not None and before.status == "in_stock":
            places = self._places(before.shelf)
            del places[bisect_left(places, before.place)]
        if kit.status == "in_stock":
            self._shelved[kit.shelf].append(kit.place)
            self._unsorted.add(kit.shelf)
            heappush(self._expiries, (usable_until(kit.expires), kit.key))
        self.changed[kit.key] = kit

    def next_kits(self, site: str | None, arms: Sequence[str], start: int, at: str) -> dict[str, Kit]:
        """For each arm that has one, the site's first usable kit from the rank `start` on, going round at the end."""
        shelves = [Shelf.of(site, arm) for arm in arms]
        stored = self._storage.next_kits(shelves, start, at, without=self.changed)
        self._stored.update((kit.key, kit) for kit in stored)
        candidates = [*stored, *(kit for shelf in shelves for kit in self._first_changed(shelf, start, at))]
        first: dict[str, Kit] = {}
        for kit in sorted(candidates, key=lambda kit: ((kit.rank - start) % RANKS, kit.key)):
            first.setdefault(kit.arm, kit)
        return first

    def clear_expired(self, at: str) -> None:
        """Take expired kits off their shelves, so that no later search has to step over them."""
        expired = [kit for kit in self._storage.expired_kits(at) if kit.key not in self.changed]
        self._stored.update((kit.key, kit) for kit in expired)
        while self._expiries and self._expiries[0][0] < at:
            expired.append(self.changed[heappop(self._expiries)[1]])
        for kit in expired:
            if kit.status == "in_stock":
                self.put(replace(kit, status="expired"))

    def _first_changed(self, shelf: Shelf, start: int, at: str) -> Iterator[Kit]:
        places = self._places(shelf)
        middle = bisect_left(places, ShelfPlace(start, ""))
        for index in chain(range(middle, len(places)), range(middle)):
            kit = self.changed[places[index].key]
            if not kit.has_expired(at):
                yield kit
                return

    def _places(self, shelf: Shelf) -> list[ShelfPlace]:
        if shelf in self._unsorted:
            self._shelved[shelf].sort()
            self._unsorted.remove(shelf)
        return self._shelved[shelf]
