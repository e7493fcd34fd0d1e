"""Where a trial finds the parts of its state that are too many to load at once."""

from collections.abc import Collection, Iterable

from iabtrial.domain.participant import Participant
from iabtrial.domain.running import Cells, Kind
from iabtrial.stats.allocation import Row


class Storage:
    """This one holds nothing, which suits a new trial and a replay: all their state is in memory."""

    def sums(self, kind: Kind) -> Cells:
        return {}

    def block(self, stratum: str) -> Row | None:
        """The balance's row for a group."""
        return None

    def participants(self, keys: Collection[str]) -> Iterable[Participant]:
        """Everyone whose ID has one of these lookalike keys."""
        return ()
