"""The log-rank test that every arm has the same hazard. Like any textbook figure, it takes allocation as fixed."""

import math
from dataclasses import dataclass

import numpy as np

from iabtrial.stats.data import Bools, Floats, Ints


@dataclass(frozen=True)
class LogRank:
    observed: Floats
    """(m,) events in each arm, over all follow-up."""
    expected: Floats
    chi_square: float
    degrees_of_freedom: int
    """0 when no event happened while two arms were at risk."""

    @property
    def p(self) -> float | None:
        if not self.degrees_of_freedom:
            return None
        return chi_square_tail(self.chi_square, self.degrees_of_freedom)


def log_rank(m: int, arm: Ints, time: Floats, event: Bools) -> LogRank:
    """(O − E)ᵀV⁻(O − E), with the hypergeometric variance V, which allows for ties."""
    event_times, events = np.unique(time[event], return_counts=True)
    at_risk = np.empty((m, len(event_times)))
    for each in range(m):
        own_times = np.sort(time[arm == each])
        at_risk[each] = len(own_times) - np.searchsorted(own_times, event_times)
    everyone = at_risk.sum(axis=0)
    shares = at_risk / everyone

    observed = np.bincount(arm[event], minlength=m).astype(float)
    expected = shares @ events
    spread = events * (everyone - events) / np.maximum(everyone - 1, 1)
    variance = np.diag(shares @ spread) - (shares * spread) @ shares.T

    sizes, directions = np.linalg.eigh(variance)
    kept = sizes > 1e-10 * max(sizes.max(), 1.0)
    excess = (observed - expected) @ directions[:, kept]
    return LogRank(observed, expected, float(np.sum(excess**2 / sizes[kept])), int(kept.sum()))


def chi_square_tail(value: float, degrees: int) -> float:
    """P(χ² > value), by Q(k + 2) = Q(k) + (x/2)^(k/2)·e^(−x/2) / Γ(k/2 + 1)."""
    if value <= 0:
        return 1.0
    half = value / 2
    is_odd = degrees % 2
    tail = math.erfc(math.sqrt(half)) if is_odd else 0.0
    for k in range(is_odd, degrees, 2):
        tail += math.exp(k / 2 * math.log(half) - half - math.lgamma(k / 2 + 1))
    return min(tail, 1.0)
