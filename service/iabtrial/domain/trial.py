"""A trial's state and the changes it allows. The service and `verify` both drive it, under the same rules."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, Literal

import numpy as np

from iabtrial.domain.design import Design
from iabtrial.domain.participant import Participant
from iabtrial.domain.running import Cells, Kind, RunningSums
from iabtrial.errors import Conflict
from iabtrial.stats.allocation import Draw, allocate_one
from iabtrial.stats.draw import uniforms
from iabtrial.text import canonical

TrialStatus = Literal["open", "paused", "closed", "locked"]

NEXT_STATUS: dict[TrialStatus, tuple[TrialStatus, ...]] = {
    "open": ("paused", "closed"),
    "paused": ("open", "closed"),
    "closed": ("locked",),
    "locked": (),
}
"""Closing cannot be undone, because a closed trial's archive reveals its secret."""


@lru_cache(maxsize=256)
def stored_design(text: str) -> Design:
    return Design.model_validate_json(text)


def commitment(secret: str) -> str:
    """What the ledger's first entry says of the secret, so that it cannot be swapped later."""
    return hashlib.sha256(bytes.fromhex(secret)).hexdigest()


@dataclass
class Trial:
    id: str
    created_at: str
    design_text: str
    secret: str = field(repr=False)
    status: TrialStatus = "open"
    amendment: int = 0
    closed_arms: list[str] = field(default_factory=list)
    crossings: list[dict[str, Any]] = field(default_factory=list)
    assigned: list[int] = field(default_factory=list)
    load_sums: Callable[[Kind], Cells] = lambda kind: {}
    load_block: Callable[[str], list[int] | None] = lambda stratum: None

    def __post_init__(self) -> None:
        self.design = stored_design(self.design_text)
        self.assigned = self.assigned or [0] * len(self.design.arms)
        self.sums = RunningSums(self.design, self.load_sums)
        self.blocks: dict[str, list[int]] = {}
        """Places left in each block that was drawn from since the trial was loaded."""

    @property
    def enrolled(self) -> int:
        return sum(self.assigned)

    @property
    def full(self) -> bool:
        return self.design.max_participants is not None and self.enrolled >= self.design.max_participants

    @property
    def open_arms(self) -> list[bool]:
        return [arm not in self.closed_arms for arm in self.design.arms]

    def row(self) -> dict[str, Any]:
        names = ("id", "created_at", "secret", "status", "amendment", "closed_arms", "crossings", "assigned")
        return {name: getattr(self, name) for name in names} | {"design": self.design_text}

    def next_target(self) -> list[float]:
        """The next assignment's probabilities, with the ratio for blocks. It involves no draw, so it foretells none."""
        return self._allocate(None, (0.0, 0.0)).target

    def draw(self, site: str | None, strata: dict[str, str]) -> Draw:
        if self.status != "open":
            raise Conflict(f"The trial is {self.status}, so nobody can be enrolled.", trial_status=self.status)
        if self.full:
            raise Conflict("The trial is full: it has reached max_participants.", trial_status="full")
        rules, sequence = self.design.rules, self.enrolled + 1
        stratum, block = "", None
        if rules.uses_blocks(sequence):
            # With the ratio, so that after an amendment no draw comes from a block that was filled in another.
            ratio = rules.block_ratio(np.ones(len(self.assigned), bool)).tolist()
            levels = [site if self.design.stratify_by_site else None, strata, ratio]
            stratum = hashlib.sha256(canonical(levels).encode()).hexdigest()
            block = self.blocks.get(stratum) or self.load_block(stratum)
        if rules.update_every > 1 and rules.refreshes(sequence):
            self.sums.take_snapshot()
        draw = self._allocate(block, uniforms(bytes.fromhex(self.secret), sequence))
        if stratum and draw.block is not None:
            self.blocks[stratum] = draw.block
        self.assigned[draw.arm] += 1
        return draw

    def change_participant(self, before: Participant, after: Participant) -> None:
        if self.status == "locked":
            raise Conflict("The trial is locked, so its data can no longer change.", trial_status=self.status)
        self.sums.replace(before, after)

    def change_status(self, status: TrialStatus) -> None:
        if status not in NEXT_STATUS[self.status]:
            allowed = " or ".join(NEXT_STATUS[self.status])
            advice = f"It can become {allowed}." if allowed else "That is final."
            raise Conflict(f"The trial is {self.status}, and cannot become {status}. {advice}")
        self.status = status

    def close_arm(self, arm: str) -> None:
        self._require_unfinished()
        if sum(self.open_arms) == 1:
            raise Conflict(f"{arm!r} is the last open arm. Close the trial instead.")
        self.closed_arms = [*self.closed_arms, arm]

    def change_design(self, document: dict[str, Any]) -> None:
        self._require_unfinished()
        self.design_text = canonical(document)
        if not self.enrolled:
            self.assigned = []
            arms = self.design.arms
            self.__post_init__()
            if self.design.arms != arms:
                self.closed_arms = []
            return
        self.design = stored_design(self.design_text)
        self.amendment += 1
        if self.design.update_every > 1:
            self.sums.take_snapshot()

    def _require_unfinished(self) -> None:
        if self.status in ("closed", "locked"):
            raise Conflict(f"The trial is {self.status}, so its design can no longer change.")

    def _allocate(self, block: list[int] | None, numbers: tuple[float, float]) -> Draw:
        rules = self.design.rules
        sums, _ = self.sums.centred("evidence" if rules.refreshes(self.enrolled + 1) else "snapshot")
        return allocate_one(
            rules, sums=sums, assigned=self.assigned, open_arms=self.open_arms, block=block, uniforms=numbers
        )
