"""A group-sequential design: what it tests, when its analyses are due, and their boundaries."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple

from iabtrial.stats.plan import spending
from iabtrial.stats.plan.spending import Spending, upper_quantile

FUTILITY_FROM = 0.3
"""The information fraction from which a treatment can be called futile."""


class PlannedLook(NamedTuple):
    outcomes: int
    fraction: float
    boundary: float
    """A z above this shows efficacy: the treatment beats the margin."""
    futility_boundary: float | None
    """A z below this advises stopping for futility. None where the analysis has no such boundary."""
    harm_boundary: float | None
    """A z of ITT below this signals harm. None if the design has turned that off."""


@dataclass(frozen=True)
class HarmRule:
    alpha: float
    """For each treatment that has no effect, the chance of ever crossing the boundary."""
    spending: Spending


@dataclass(frozen=True, kw_only=True)
class Plan:
    """A group-sequential design. In every method, `earlier` is the number of outcomes at each analysis so far."""

    arms: int
    size: int
    """The maximum sample size, in outcomes."""
    fractions: tuple[float, ...]
    """The information fraction of each planned analysis. The last is 1."""
    estimand: Literal["effect", "itt"] = "effect"
    alpha: float = 0.025
    """The one-sided family-wise type I error rate."""
    spending: Spending = field(default_factory=Spending)
    margin: float = 0.0
    """The advantage over the control that a treatment must beat. Negative for non-inferiority."""
    futility: bool = True
    futility_threshold: float | None = None
    """The protocol's own `futile_below`."""
    harm: HarmRule | None = None
    target_effect: float | None = None
    """The advantage over the control that the sample size was chosen to find, if the design says."""
    drop_arms: bool = False
    higher_is_better: bool = True
    rests_on_events: bool = False
    """Whether the variance comes from a count of events, which may be rare, as for a yes/no outcome."""
    event_size: float = 1.0
    """The most that one event can change a participant's outcome by."""

    @property
    def sign(self) -> float:
        """Turns a difference in outcomes into an advantage."""
        return 1.0 if self.higher_is_better else -1.0

    @property
    def alpha_each(self) -> float:
        """Each treatment's Bonferroni share of alpha. A closed arm keeps its share."""
        return self.alpha / (self.arms - 1)

    @property
    def futile_below(self) -> float:
        """The predictive power below which a treatment is futile: by default 1% for each arm, but from 3% to 10%.

        A trial stops only when every treatment is futile, so under a fixed threshold a trial of many seldom would.
        """
        return self.futility_threshold or min(max(self.arms, 3), 10) / 100

    @cached_property
    def interim_counts(self) -> tuple[int, ...]:
        """The outcomes at which each interim analysis is due. Any that coincide count as one."""
        counts = {math.ceil(round(fraction * self.size, 6)) for fraction in self.fractions}
        return tuple(sorted(count for count in counts if 0 < count < self.size))

    def fraction(self, outcomes: int) -> float:
        return min(outcomes / self.size, 1.0)

    def next_look(self, earlier: Sequence[int]) -> int | None:
        """The outcomes at which the next interim analysis is due. One that came late replaces those it passed."""
        reached = max(earlier, default=0)
        return next((count for count in self.interim_counts if count > reached), None)

    def boundary(self, earlier: Sequence[int], outcomes: int, *, final: bool) -> float:
        """The efficacy boundary at this many outcomes. The final analysis spends all the alpha that is left."""
        return spending.boundary(self.spending, self.alpha_each, self._fractions(earlier, outcomes), final=final)

    def harm_boundary(self, earlier: Sequence[int], outcomes: int, *, final: bool) -> float | None:
        """The harm boundary at this many outcomes. It is below zero, and spends an alpha of its own."""
        if self.harm is None:
            return None
        return -spending.boundary(self.harm.spending, self.harm.alpha, self._fractions(earlier, outcomes), final=final)

    def _fractions(self, earlier: Sequence[int], outcomes: int) -> tuple[float, ...]:
        # Corrections can leave fewer outcomes than the last analysis had, and the alpha that it spent stays spent.
        reached = max([*earlier, outcomes])
        return tuple(self.fraction(count) for count in (*earlier, reached))

    def futility_boundary(self, earlier: Sequence[int], outcomes: int) -> float | None:
        """The z at which an interim analysis's predictive power, Φ((z − z_K·√t) / √(1 − t)), is `futile_below`."""
        t = self.fraction(outcomes)
        if not self.futility or not FUTILITY_FROM <= t < 1:
            return None
        still_to_come = [count for count in self.interim_counts if count > outcomes]
        last_boundary = self.boundary([*earlier, outcomes, *still_to_come], self.size, final=True)
        return last_boundary * math.sqrt(t) - upper_quantile(self.futile_below) * math.sqrt(1 - t)

    def schedule(self, earlier: Sequence[int] = ()) -> list[PlannedLook]:
        """The interim analyses so far, those to come if each is on time, and a final analysis with every outcome."""
        reached = max(earlier, default=0)
        counts = [*earlier, *(count for count in self.interim_counts if count > reached)]
        interim = [self._planned(counts[:k], count, final=False) for k, count in enumerate(counts)]
        return [*interim, self._planned(counts, self.size, final=True)]

    def _planned(self, earlier: Sequence[int], outcomes: int, *, final: bool) -> PlannedLook:
        return PlannedLook(
            outcomes=outcomes,
            fraction=self.fraction(outcomes),
            boundary=self.boundary(earlier, outcomes, final=final),
            futility_boundary=self.futility_boundary(earlier, outcomes),
            harm_boundary=self.harm_boundary(earlier, outcomes, final=final),
        )
