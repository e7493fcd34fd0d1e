"""Checks that a chain's entries are all there, in order, and as they were hashed."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from iabtrial.errors import VerificationFailed
from iabtrial.store.ledger import GENESIS, entry_hash
from iabtrial.verification.failure import checking
from iabtrial.verification.rows import StoredRow


@dataclass(frozen=True)
class ChainEnd:
    length: int
    head: str
    noted_head_position: int | None


def follow_chain(
    entries: Iterable[StoredRow], apply: Callable[[StoredRow], None], noted_head: str | None, title: str
) -> ChainEnd:
    """Check each entry, then hand it to `apply`. `title` is what a failure calls an entry, before its number."""
    if noted_head is not None:
        noted_head = noted_head.strip().lower()
    head = GENESIS
    position = 0
    noted_position = None
    for position, entry in enumerate(entries, start=1):
        if entry["position"] != position:
            with checking(f"{title} {position}"):
                raise VerificationFailed(f"it is missing, and entry {entry['position']} stands in its place")
        with checking(f"{title} {position} ({entry['kind']})"):
            if entry_hash(head, entry) != entry["hash"]:
                raise VerificationFailed("its hash does not match its contents and the entry before it")
            apply(entry)
        head = entry["hash"]
        if head == noted_head:
            noted_position = position
    return ChainEnd(position, head, noted_position)


def require_noted_head(end: ChainEnd, noted_head: str | None) -> None:
    if noted_head is not None and end.noted_head_position is None:
        raise VerificationFailed(f"no entry has the head hash {noted_head}, so the chain was rewritten or shortened")


def require_length(end: ChainEnd, stored_length: int) -> None:
    if end.length < stored_length:
        raise VerificationFailed(f"it ends at entry {end.length}, but should have {stored_length} entries")
