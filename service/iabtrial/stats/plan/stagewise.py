"""Inference after a group-sequential trial, by the stagewise ordering (Tsiatis, Rosner and Mehta, 1984).

A result is better than the one seen if it crossed the efficacy boundary at an earlier analysis, or has a larger z at
this one. Outcomes that arrive after a stop are handled by deletion (Whitehead, 1992): the analysis of everyone takes
the place of the one that stopped.

A *shift* is how far an effect moves the mean of the last z. The effect with the shift s is the one whose own test gives
z − s. So the limits come from the estimator's test, and stay valid with a weak instrument. With no earlier analysis
they are those of its ordinary confidence interval.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from iabtrial.stats.plan.crossing import crossing_chances, drift_for
from iabtrial.stats.plan.spending import upper_quantile


class EarlierAnalysis(NamedTuple):
    information: float
    boundary: float
    """For efficacy."""
    floor: float = -math.inf
    """The z below which it would have advised stopping, for futility or harm."""
    z: float | None = None
    """What the treatment had."""


class Shifts(NamedTuple):
    """Those of the median-unbiased estimate and of the confidence limits."""

    estimate: float
    low: float
    high: float


class Stagewise:
    """One treatment's result, among all those that the trial could have had."""

    def __init__(self, earlier: Sequence[EarlierAnalysis], information: float, z: float) -> None:
        # An analysis of nobody could cross nothing, and corrections can leave less information than there once was.
        self._earlier = [each for each in earlier if each.information > 0]
        reached = max([information, *(each.information for each in earlier)])
        self._fractions = [*(each.information / reached for each in self._earlier), 1.0]
        self._thresholds = [*(each.boundary for each in self._earlier), z]
        self.z = z

    def chance(self, shift: float) -> float:
        """The chance of a result at least this good. With no shift, it is the one-sided p-value."""
        crossings = crossing_chances(self._fractions, self._thresholds, drift=shift)
        return min(float(crossings.above.sum()), 1.0)

    def shifts(self, alpha: float) -> Shifts:
        """Where the chance of a result at least this good is a half, `alpha` and 1 − `alpha`."""
        estimate, low, high = (drift_for(each, self._fractions, self._thresholds) for each in (0.5, alpha, 1 - alpha))
        return Shifts(estimate, low, max(high, self._upper_limit_with_floors(alpha)))

    def _upper_limit_with_floors(self, alpha: float) -> float:
        """The upper limit if a stop at an earlier floor ranks lowest.

        Without it, trials that stop for futility by bad luck have upper limits that are too low, and a 95% interval
        covers the design's effect only 92% of the time. But having passed the floors would then hold the limit up
        however bad the later outcomes were, and hide harm. So it is no higher than one test's at a tenth of `alpha`.
        """
        if any(each.z is not None and each.z < each.floor for each in self._earlier):
            return -math.inf  # The trial went on, so the floors did not end it.
        floors = [*(each.floor for each in self._earlier), -math.inf]
        with_floors = drift_for(1 - alpha, self._fractions, self._thresholds, floors)
        return min(with_floors, self.z + upper_quantile(alpha / 10))

    def shifts_that_suit(self, alpha: float) -> Shifts | None:
        """`shifts`, or None where the ordering does not describe this trial.

        It takes the treatment to have stayed below each earlier efficacy boundary, by chance. A safeguard or another
        treatment can keep a trial going past a crossing, and errors that were corrected later can hide one. The limits
        would then be far too low, and the sign of that is an interval that leaves out the plain estimate.
        """
        if any(each.z is not None and each.z > each.boundary for each in self._earlier):
            return None
        shifts = self.shifts(alpha)
        return shifts if shifts.low < self.z < shifts.high else None
