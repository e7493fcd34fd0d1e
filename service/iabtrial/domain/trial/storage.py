"""Where a trial finds the parts of its state that are too many to load at once."""

from collections.abc import Iterable
from typing import NamedTuple

from iabtrial.domain.design.covariates import CovariateValue
from iabtrial.domain.participants.participant import EarlierBaseline
from iabtrial.domain.participants.roster import RosterStorage
from iabtrial.domain.participants.running_sums import Cells, SumsKind
from iabtrial.domain.supply.stock import StockStorage
from iabtrial.stats.allocation import BalanceRow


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
    covariates: dict[str, CovariateValue]
    superseded: list[EarlierBaseline]


class Storage(RosterStorage, StockStorage):
    """Empty storage, for a new trial or a replay, which hold all their state in memory. SQL storage extends it."""

    def sums(self, kind: SumsKind) -> Cells:
        return {}

    def block(self, stratum: str) -> BalanceRow | None:
        """The balance's row for a group."""
        return None

    def observations(self) -> Iterable[Observation]:
        """Everyone, in order of enrolment. Only an analysis may ask, never an assignment."""
        return ()
