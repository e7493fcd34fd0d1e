"""A trial's running sums: all that a draw or a stopping rule needs to know about outcomes."""

from collections import defaultdict
from collections.abc import Callable
from typing import Literal, get_args

import numpy as np

from iabtrial.domain.design import Design
from iabtrial.domain.participant import Participant
from iabtrial.stats import evidence, inference, sums
from iabtrial.stats.data import OFF_PROTOCOL, Floats

Kind = Literal["evidence", "snapshot", "moments"]
"""Evidence has a cell for each arm and treatment, and feeds the policy. The snapshot is the evidence at the last
refresh, when `update_every` is above 1. Moments have a cell for each treatment, and feed the stopping rules."""

KINDS: tuple[Kind, ...] = get_args(Kind)
Cells = dict[int, sums.Totals]
_BATCH = 2000


class RunningSums:
    """Loads each kind when it is first needed, and adds participants in batches."""

    def __init__(self, design: Design, load: Callable[[Kind], Cells]) -> None:
        self.changed: set[tuple[Kind, int]] = set()
        self._m = len(design.arms)
        self._index = {arm: i for i, arm in enumerate(design.arms)}
        self._index[OFF_PROTOCOL] = 0 if design.off_protocol == "control" else self._m
        self._load = load
        self.loaded: dict[Kind, Cells] = {}
        self._waiting: dict[Kind, list[tuple[Participant, int]]] = {"evidence": [], "moments": []}

    def replace(self, before: Participant, after: Participant) -> None:
        terms = [(participant, sign) for participant, sign in ((before, -1), (after, 1)) if participant.counts]
        for kind, waiting in self._waiting.items():
            waiting += terms
            if len(waiting) >= _BATCH:
                self.cells(kind)

    def settle(self) -> None:
        """Add everything that is waiting, so that `changed` is complete."""
        for kind, waiting in self._waiting.items():
            if waiting:
                self.cells(kind)

    def cells(self, kind: Kind) -> Cells:
        if kind not in self.loaded:
            self.loaded[kind] = self._load(kind)
        if waiting := self._waiting.get(kind):
            self._add(kind, waiting)
            waiting.clear()
        return self.loaded[kind]

    def take_snapshot(self) -> None:
        snapshot = self.cells("snapshot")
        for cell, totals in self.cells("evidence").items():
            if snapshot.get(cell) != totals:
                snapshot[cell] = totals
                self.changed.add(("snapshot", cell))

    def centred(self, kind: Kind) -> tuple[Floats, float]:
        m = self._m
        shape = (m, inference.moment_count(m)) if kind == "moments" else (m, m + 1, evidence.FEATURE_COUNT)
        return sums.centred(self.cells(kind), shape)

    def outcomes(self) -> int:
        """How many participants the treatment effects rest on."""
        return sum(totals[0][0] for totals in self.cells("moments").values()) >> sums.FEATURE_BITS

    def _add(self, kind: Kind, terms: list[tuple[Participant, int]]) -> None:
        if kind == "moments":
            arm = np.array([self._index[participant.arm] for participant, _ in terms])
            features = inference.moment_features(arm, np.array([participant.target for participant, _ in terms]))
        else:
            features = evidence.features(np.array([participant.sequence for participant, _ in terms]))
        members = defaultdict(list)
        for i, (participant, _) in enumerate(terms):
            taken = self._index[participant.treatment or ""]
            if kind == "evidence":
                members[self._index[participant.arm] * (self._m + 1) + taken].append(i)
            elif taken < self._m:
                members[taken].append(i)
        cells = self.loaded[kind]
        for cell, rows in members.items():
            outcomes, signs = [terms[i][0].outcome or 0.0 for i in rows], [terms[i][1] for i in rows]
            cells[cell] = sums.add(cells.get(cell), sums.totals(features[rows], outcomes, signs))
            self.changed.add((kind, cell))
