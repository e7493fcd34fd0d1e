"""The running state that this process last saved for each trial, which spares the next assignment its queries.

It goes with the ledger head that was saved with it. A head fixes the whole state, so after a failed commit or another
replica's write it no longer matches, and the state is read again.
"""

from dataclasses import dataclass, field

from iabtrial.domain.participants.running_sums import Cells, SumsKind
from iabtrial.domain.participants.sites import SiteCounts
from iabtrial.domain.trial.state import Trial
from iabtrial.stats.allocation import BalanceRow

_MOST_TRIALS = 100


@dataclass(frozen=True)
class CachedState:
    """Some of a trial's rows. Threads share them, so they are copied before they are changed."""

    head: str
    sums: dict[SumsKind, Cells] = field(default_factory=dict)
    tallies: dict[str, SiteCounts] = field(default_factory=dict)
    blocks: dict[str, BalanceRow] = field(default_factory=dict)


_latest: dict[str, CachedState] = {}


def recall(trial_id: str, head: str) -> CachedState:
    known = _latest.get(trial_id)
    if known is None or known.head != head:
        return CachedState(head)
    return known


def remember(trial: Trial, head: str, earlier: CachedState) -> None:
    """Cache the state that was just saved, along with whatever of the `earlier` state has not changed."""
    if len(_latest) > _MOST_TRIALS:
        _latest.clear()
    earlier_blocks = {} if trial.stored_blocks_ended else earlier.blocks
    _latest[trial.id] = CachedState(
        head=head,
        sums=earlier.sums | trial.sums.loaded,
        tallies=earlier.tallies | trial.roster.site_counts.changed,
        blocks=earlier_blocks | trial.blocks,
    )
