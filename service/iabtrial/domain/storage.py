"""Where a trial finds the parts of its state that are too many to load at once."""

from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from iabtrial.domain.baseline import Superseded
from iabtrial.domain.covariate_spec import Value
from iabtrial.domain.kits import Kit, Shelf
from iabtrial.domain.participant import Participant
from iabtrial.domain.running import Cells, Kind
from iabtrial.domain.tallies import Tally
from iabtrial.stats.allocation import Row


class Observation(NamedTuple):
    """What the analysis reads of one participant."""

    arm: str
    treatment: str | None
    outcome: float | None
    event: bool | None
    status: str
    target: list[float]
    site: str | None
    strata: dict[str, str]
    covariates: dict[str, Value]
    superseded: list[Superseded]


class Storage:
    """This one holds nothing, which suits a new trial and a replay: all their state is in memory."""

    def sums(self, kind: Kind) -> Cells:
        return {}

    def tally(self, site_key: str) -> Tally:
        return {}

    def block(self, stratum: str) -> Row | None:
        """The balance's row for a group."""
        return None

    def participants(self, keys: Collection[str]) -> Iterable[Participant]:
        """Everyone whose ID has one of these lookalike keys."""
        return ()

    def former_holders(self, key: str) -> Iterable[Participant]:
        """Everyone who had an ID with this lookalike key, until it was corrected."""
        return ()

    def kits(self, keys: Collection[str]) -> Iterable[Kit]:
        return ()

    def next_kits(self, shelves: Sequence[Shelf], start: int, at: str, without: Collection[str]) -> list[Kit]:
        """For each of one site's shelves, its first usable kit from the rank `start` on, going round at the end."""
        return []

    def expired_kits(self, at: str) -> list[Kit]:
        """Those that are still on a shelf."""
        return []

    def observations(self) -> Iterable[Observation]:
        """Everyone, in order of enrolment. Only a look or an analysis may ask, never an assignment."""
        return ()
