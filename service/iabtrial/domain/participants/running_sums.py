"""A trial's running sums: all that an allocation or a stopping rule needs to know about outcomes."""

from collections import defaultdict
from collections.abc import Callable
from typing import Literal, get_args

import numpy as np

from iabtrial.domain.design.spec import Design
from iabtrial.domain.participants.participant import Participant
from iabtrial.stats import evidence, exact_sums, inference
from iabtrial.stats.data import OFF_PROTOCOL, UNKNOWN, Floats
from iabtrial.stats.safeguards import Basis, kept_in_treatment

SumsKind = Literal["evidence", "snapshot", "moments", "left_out"]
"""Evidence has a cell for each arm and treatment, and feeds the policy. The snapshot is the evidence at the last
refresh, when `update_every` is above 1. Moments have a cell for each treatment, and feed the stopping rules.
`left_out` holds the moments of everyone else with an outcome, by arm and the treatment they are kept in under."""

KINDS: tuple[SumsKind, ...] = get_args(SumsKind)
Cells = dict[int, exact_sums.Totals]
_BATCH = 2000


class RunningSums:
    """Loads each kind when it is first needed, and adds participants in batches."""

    def __init__(self, design: Design, load: Callable[[SumsKind], Cells]) -> None:
        self.changed: set[tuple[SumsKind, int]] = set()
        self._m = len(design.arms)
        self._index = {arm: i for i, arm in enumerate(design.arms)}
        self._index[OFF_PROTOCOL] = 0 if design.off_protocol == "control" else self._m
        self._load = load
        self.loaded: dict[SumsKind, Cells] = {}
        self._waiting: dict[SumsKind, list[tuple[Participant, int]]] = {"evidence": [], "moments": [], "left_out": []}
        self._waiting_outcomes = 0
        """How the participants who wait to join the moments will change their count."""

    def replace(self, before: Participant, after: Participant) -> None:
        """Take a participant's old values out of the sums, and put the new ones in."""
        for participant, sign in ((before, -1), (after, 1)):
            if participant.has_treatment_and_outcome:
                self._waiting["evidence"].append((participant, sign))
            if self._is_in_effects(participant):
                self._waiting["moments"].append((participant, sign))
                self._waiting_outcomes += sign
            elif participant.outcome is not None:
                self._waiting["left_out"].append((participant, sign))
        for kind, waiting in self._waiting.items():
            if len(waiting) >= _BATCH:
                self.cells(kind)

    def flush(self) -> None:
        """Add everything that is waiting, so that `changed` is complete."""
        for kind, waiting in self._waiting.items():
            if waiting:
                self.cells(kind)

    def cells(self, kind: SumsKind) -> Cells:
        cells = self._loaded(kind)
        waiting = self._waiting.get(kind)
        if waiting:
            self._add(kind, waiting)
            waiting.clear()
        if kind == "moments":
            self._waiting_outcomes = 0
        return cells

    def take_snapshot(self) -> None:
        snapshot = self.cells("snapshot")
        for cell, totals in self.cells("evidence").items():
            if snapshot.get(cell) != totals:
                snapshot[cell] = totals
                self.changed.add(("snapshot", cell))

    def centred(self, kind: SumsKind) -> tuple[Floats, float]:
        m = self._m
        shape = (m, inference.moment_count(m)) if kind == "moments" else (m, m + 1, evidence.FEATURE_COUNT)
        return exact_sums.centred(self.cells(kind), shape)

    def bases(self) -> list[Basis]:
        """What a stop must hold on: the effects and, if they leave out anyone with an outcome, those on everyone."""
        m = self._m
        moments, _ = self.centred("moments")
        counts = np.zeros((1, m, m))
        for cell, totals in self.cells("evidence").items():
            arm, taken = divmod(cell, m + 1)
            if taken < m:
                counts[0, arm, taken] = exact_sums.count(totals)
        main = Basis(inference.contrasts(moments[None]), counts)

        everyone, all_counts = dict(self.cells("moments")), counts.copy()
        for cell, totals in self.cells("left_out").items():
            arm, taken = divmod(cell, m)
            everyone[taken] = exact_sums.add(everyone.get(taken), totals)
            all_counts[0, arm, taken] += exact_sums.count(totals)
        if all_counts.sum() == counts.sum():
            return [main]
        all_moments, _ = exact_sums.centred(everyone, moments.shape[:-1])
        return [main, Basis(inference.contrasts(all_moments[None]), all_counts)]

    def outcomes(self) -> int:
        """How many participants the treatment effects rest on."""
        added = sum(totals[0][0] for totals in self._loaded("moments").values())
        return (added >> exact_sums.FEATURE_BITS) + self._waiting_outcomes

    def _loaded(self, kind: SumsKind) -> Cells:
        if kind not in self.loaded:
            self.loaded[kind] = self._load(kind)
        return self.loaded[kind]

    def _taken(self, participant: Participant) -> int:
        """The index of the treatment taken, which is m for none of the trial's."""
        return self._index[participant.treatment or OFF_PROTOCOL]

    def _is_in_effects(self, participant: Participant) -> bool:
        return participant.has_treatment_and_outcome and self._taken(participant) < self._m

    def _cell(self, kind: SumsKind, participant: Participant) -> int:
        taken = self._taken(participant)
        if kind == "left_out":
            arm = self._index[participant.arm]
            received = UNKNOWN if participant.treatment is None else taken
            return arm * self._m + int(kept_in_treatment(self._m, np.array(arm), np.array(received)))
        if kind == "evidence":
            return self._index[participant.arm] * (self._m + 1) + taken
        return taken

    def _features(self, kind: SumsKind, participants: list[Participant]) -> Floats:
        if kind == "evidence":
            return evidence.features(np.array([each.sequence for each in participants]))
        arms = np.array([self._index[each.arm] for each in participants])
        targets = np.array([each.target for each in participants])
        return inference.moment_features(arms, targets)

    def _add(self, kind: SumsKind, terms: list[tuple[Participant, int]]) -> None:
        participants = [participant for participant, _ in terms]
        features = self._features(kind, participants)
        members = defaultdict(list)
        for row, participant in enumerate(participants):
            members[self._cell(kind, participant)].append(row)
        cells = self.loaded[kind]
        for cell, rows in members.items():
            outcomes = [participants[row].outcome or 0.0 for row in rows]
            signs = [terms[row][1] for row in rows]
            totals = exact_sums.totals(features[rows], outcomes, signs)
            cells[cell] = exact_sums.add(cells.get(cell), totals)
            self.changed.add((kind, cell))
