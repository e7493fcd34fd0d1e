"""When the analyses of a group-sequential design are due, and whom each covers."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from iabtrial.stats.data import Bools, Floats, Ints, TrialData
from iabtrial.stats.plan.schedule import Plan


class Standing(NamedTuple):
    """How far one participant's follow-up has come."""

    settled: bool = False
    """No longer pending: complete, lost, withdrawn or in error."""
    outcome: float | None = None
    """As recorded. None for someone assigned in error."""


class InterimTiming(ABC):
    """A rule for timing analyses. An analysis has a size, and its information fraction is that over the plan's.

    `outcomes` counts the participants in the estimand, and `earlier` holds the sizes of the analyses so far. A rule
    that needs more than that keeps a `tally`: a few counts that are stored with the trial, and empty at first.
    """

    @abstractmethod
    def size(self, enrolled: int, outcomes: int) -> int:
        """The size of an analysis that covers this many participants, with this many outcomes among them."""

    @abstractmethod
    def has_every_outcome(self, plan: Plan, outcomes: int) -> bool:
        """Whether the outcomes alone make the final analysis due, though someone is still pending."""

    @abstractmethod
    def interim_due(self, plan: Plan, outcomes: int, tally: Sequence[int], earlier: Sequence[int]) -> int | None:
        """The size of the interim analysis that is due, if one is."""

    @abstractmethod
    def counts_towards(self, size: int, *, informative: Bools, settled: Bools, outcome: Floats) -> Bools:
        """(..., n) whose reports count towards the interim analysis of this size. It is due when that many are in."""

    @abstractmethod
    def reach(self, size: int, enrolled: int) -> int:
        """How many of those enrolled, from the first, an analysis of this size covers."""

    @abstractmethod
    def covered(self, data: TrialData, size: int) -> TrialData:
        """The data that an analysis of this size sees."""

    @abstractmethod
    def size_now(self, data: TrialData, earlier: Sequence[int]) -> int:
        """The size to give `covered` for the design's figures between analyses."""

    @abstractmethod
    def occasions(self, plan: Plan, data: TrialData, informative: Ints, *, has_ended: bool) -> list[tuple[int, bool]]:
        """For data that do not say when analyses were made: how many each covers, and whether it is the final one.

        `informative` holds the rows that are in the estimand.
        """

    def tally_after(
        self, plan: Plan, tally: Sequence[int], sequence: int, before: Standing, after: Standing
    ) -> list[int]:
        """The tally once participant number `sequence`, counted from 1, has changed. It reads nobody else."""
        return []

    def tally_of(self, plan: Plan, data: TrialData) -> list[int]:
        """The same tally, counted afresh."""
        return []


class ByOutcomes(InterimTiming):
    """An analysis is due at a count of outcomes, and covers everyone."""

    def size(self, enrolled: int, outcomes: int) -> int:
        return outcomes

    def has_every_outcome(self, plan: Plan, outcomes: int) -> bool:
        """Under ITT every outcome can be in while some treatments are still due."""
        return outcomes >= plan.size

    def interim_due(self, plan: Plan, outcomes: int, tally: Sequence[int], earlier: Sequence[int]) -> int | None:
        next_at = plan.next_look(earlier)
        if next_at is None or outcomes < next_at:
            return None
        return outcomes

    def counts_towards(self, size: int, *, informative: Bools, settled: Bools, outcome: Floats) -> Bools:
        return informative

    def reach(self, size: int, enrolled: int) -> int:
        return enrolled

    def covered(self, data: TrialData, size: int) -> TrialData:
        return data

    def size_now(self, data: TrialData, earlier: Sequence[int]) -> int:
        return len(data.assigned)

    def occasions(self, plan: Plan, data: TrialData, informative: Ints, *, has_ended: bool) -> list[tuple[int, bool]]:
        """Each on time, as if every outcome came straight after its assignment."""
        enrolled = [int(informative[due - 1]) + 1 for due in plan.interim_counts if due <= len(informative)]
        if not has_ended:
            return [(count, False) for count in enrolled]
        everyone = len(data.assigned)
        interim = [(count, False) for count in enrolled if count < everyone]
        return [*interim, (everyone, True)]
