"""A trial's state. Only events change it, in the service and in a replay alike."""

import hashlib
import json
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, Final, Literal

from iabtrial.domain.design.spec import Design
from iabtrial.domain.participants.roster import Roster
from iabtrial.domain.participants.running_sums import RunningSums
from iabtrial.domain.participants.sites import SiteRule
from iabtrial.domain.supply.kits import Kit
from iabtrial.domain.supply.stock import Stock
from iabtrial.domain.trial.progress import Progress
from iabtrial.domain.trial.storage import Storage
from iabtrial.errors import Conflict
from iabtrial.stats.allocation import BalanceRow, Draw

FORMAT: Final = 3
"""The format under which new trials begin."""

TrialStatus = Literal["draft", "open", "paused", "closed", "locked"]

NEXT_STATUS: dict[TrialStatus, tuple[TrialStatus, ...]] = {
    "draft": ("open", "closed"),
    "open": ("paused", "closed"),
    "paused": ("open", "closed"),
    "closed": ("locked",),
    "locked": (),
}
"""Closing cannot be undone, because a closed trial's archive reveals its secret."""

COLUMNS = (
    "id",
    "created_at",
    "secret",
    "format",
    "defaulted",
    "status",
    "amendment",
    "closed_arms",
    "crossings",
    "site_rules",
    "assigned",
    "corrected_ids",
    "kits_loaded",
    "kits_cleared_on",
)
"""The fields that are stored under their own names."""


@lru_cache(maxsize=256)
def stored_design(text: str) -> Design:
    """A saved design. The checks in `design.checks` are for new input, and are not made again."""
    return Design.model_validate_json(text)


def commitment(secret: str) -> str:
    """The secret's hash, which the ledger's first entry holds so that it cannot be swapped later."""
    return hashlib.sha256(bytes.fromhex(secret)).hexdigest()


@dataclass(kw_only=True)
class Trial:
    id: str
    created_at: str
    design_text: str
    secret: str = field(repr=False)
    format: int
    """The format under which it began. Its entries are held only to the rules that they could have been made under."""
    defaulted: list[str] | None
    """The design's derived values that nobody chose. Format 1 did not record them."""
    status: TrialStatus = "open"
    amendment: int = 0
    closed_arms: list[str] = field(default_factory=list)
    crossings: list[dict[str, Any]] = field(default_factory=list)
    site_rules: dict[str, dict[str, Any]] = field(default_factory=dict)
    """The fields of a SiteRule, for each listed site that was given one."""
    assigned: list[int] = field(default_factory=list)
    """How many were assigned each arm."""
    corrected_ids: int = 0
    """How many times an ID was corrected. Until one is, no assignment need look among former IDs."""
    kits_loaded: int = 0
    kits_cleared_on: str | None = None
    """The day on which expired kits were last taken off the shelves."""
    progress: Progress = field(default_factory=Progress)
    """Only `pause_owed` moves in a trial with no plan."""
    storage: Storage = field(default_factory=Storage)

    def __post_init__(self) -> None:
        self.design = stored_design(self.design_text)
        self.assigned = self.assigned or [0] * len(self.design.arms)
        self.sums = RunningSums(self.design, self.storage.sums)
        self.roster = Roster(self.storage, has_former_ids=self.corrected_ids > 0)
        self.stock = Stock(self.storage)
        self.upcoming_kits: tuple[object, dict[str, Kit]] | None = None
        """The kit that each arm would give next, remembered as `upcoming` is."""
        self.blocks: dict[str, BalanceRow] = {}
        """The balance's row for each group that has had an allocation since the trial was loaded."""
        self.stored_blocks_ended = False
        self.events_applied = 0
        self.meeting_size: int | None = None
        """The size of an interim analysis that a meeting calls for. It is made in the same transaction."""
        self.upcoming: tuple[object, Draw] | None = None
        """The allocation that was last worked out, and for whom, so that applying it does not work it out again."""

    def redesign(self, design_text: str) -> None:
        old_arms = self.design.arms
        self.design_text = design_text
        self.design = stored_design(design_text)
        if not self.enrolled:
            self.assigned = [0] * len(self.design.arms)
            self.sums = RunningSums(self.design, self.storage.sums)
        if self.design.arms != old_arms:
            self.closed_arms = []
        self.site_rules = {site: rule for site, rule in self.site_rules.items() if site in self.design.sites}

    @property
    def document(self) -> dict[str, Any]:
        """The design as it is stored."""
        document: dict[str, Any] = json.loads(self.design_text)
        return document

    @property
    def enrolled(self) -> int:
        return sum(self.assigned)

    @property
    def full(self) -> bool:
        return self.design.max_participants is not None and self.enrolled >= self.design.max_participants

    @property
    def enrolment_ended(self) -> bool:
        return self.full or self.status in ("closed", "locked")

    @property
    def open_arms(self) -> list[bool]:
        closed = (*self.closed_arms, *self.progress.dropped)
        return [arm not in closed for arm in self.design.arms]

    def row(self) -> dict[str, Any]:
        row = {name: getattr(self, name) for name in COLUMNS}
        row["design"] = self.design_text
        has_progress = self.design.plan is not None or self.progress.pause_owed is not None
        row["progress"] = self.progress.stored() if has_progress else None
        return row

    def block(self, stratum: str) -> BalanceRow | None:
        """The balance's row for a group, if it has one: for blocks, the places left in a stratum's."""
        if stratum in self.blocks:
            return self.blocks[stratum]
        if self.stored_blocks_ended:
            return None
        return self.storage.block(stratum)

    def end_blocks(self) -> None:
        self.blocks = {}
        self.stored_blocks_ended = True

    def site_rule(self, site: str | None) -> SiteRule:
        return SiteRule(**self.site_rules.get(site or "", {}))

    def require_enrolling_at(self, site: str | None) -> None:
        """Refuse unless this site can enrol. The refusal gives no number, since site staff may not see enrolment."""
        self.require_enrolling()
        if site not in self.site_rules:
            return
        state = self.site_rule(site).state(self.roster.site_counts.enrolled(site))
        if state != "open":
            why = "has reached its cap" if state == "full" else f"is {state}"
            raise Conflict(f"The site {site!r} {why}, so nobody can be enrolled there.", site_status=state)

    def require_enrolling(self) -> None:
        if self.status == "draft":
            raise Conflict("The trial is a draft, so nobody can be enrolled until it is opened.", trial_status="draft")
        if self.status != "open":
            raise Conflict(f"The trial is {self.status}, so nobody can be enrolled.", trial_status=self.status)
        if self.full:
            raise Conflict("The trial is full: it has reached its maximum sample size.", trial_status="full")

    def require_unfinished(self) -> None:
        if self.status in ("closed", "locked"):
            raise Conflict(f"The trial is {self.status}, so its design can no longer change.")

    def require_unlocked(self) -> None:
        if self.status == "locked":
            raise Conflict("The trial is locked, so its data can no longer change.", trial_status=self.status)
