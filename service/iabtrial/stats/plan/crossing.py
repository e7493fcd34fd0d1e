"""The chance that a sequence of z statistics crosses given boundaries, under any effect.

The z of analysis k is normal with mean drift·√t_k, and the scores z·√t have independent increments. The density of the
score, among paths that have crossed nothing yet, is carried from one analysis to the next by Gauss–Legendre quadrature
(Armitage, McPherson and Rowe, 1969). The chances are good to about 1e-9.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from iabtrial.stats.data import Floats

_REACH = 8.0
"""Scores further from their mean than this many standard deviations are left out."""
_PANEL_SDS = 3.0
"""A panel of nodes spans this many standard deviations of the shorter of the steps before and after it."""
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_LEAST_GROWTH = 1.0002
"""Each analysis is taken to have this much more information than the one before, which bounds the number of nodes."""


class Crossings(NamedTuple):
    """For each analysis, the chance that it is the first at which z is outside the boundaries."""

    above: Floats
    below: Floats


def crossing_chances(
    information: Sequence[float], upper: Sequence[float], lower: Sequence[float] | None = None, drift: float = 0.0
) -> Crossings:
    """`information` rises, in any unit. A boundary may be infinite, and by default there is no lower one."""
    from scipy.special import ndtr

    t = _rising(information)
    step_sds = np.sqrt(np.diff(t, prepend=0.0))
    lowest = np.full(len(t), -np.inf) if lower is None else np.minimum(lower, upper)
    # Scores are measured from their mean, which turns the drift into a slope of the boundaries.
    ceilings = np.asarray(upper) * np.sqrt(t) - drift * t
    floors = lowest * np.sqrt(t) - drift * t

    above, below = np.zeros((2, len(t)))
    scores, chances = np.zeros(1), np.ones(1)
    for k, step_sd in enumerate(step_sds):
        above[k] = chances @ ndtr((scores - ceilings[k]) / step_sd)
        below[k] = chances @ ndtr((floors[k] - scores) / step_sd)
        reach = _REACH * math.sqrt(t[k])
        low, high = max(floors[k], -reach), min(ceilings[k], reach)
        if k == len(t) - 1 or low >= high:
            break
        next_scores, weights = _quadrature(low, high, _PANEL_SDS * min(step_sd, step_sds[k + 1]))
        steps = (next_scores[:, None] - scores) / step_sd
        density = np.exp(-steps * steps / 2) @ chances / (step_sd * math.sqrt(2 * math.pi))
        scores, chances = next_scores, density * weights
    return Crossings(above, below)


def drift_for(
    chance: float, information: Sequence[float], upper: Sequence[float], lower: Sequence[float] | None = None
) -> float:
    """The drift at which the first crossing is of an upper boundary with this chance."""
    from scipy.optimize import brentq
    from scipy.special import ndtri

    def excess(drift: float) -> float:
        # On the normal scale the chance is nearly a straight line in the drift, so few steps find the root.
        crossing = crossing_chances(information, upper, lower, drift).above.sum()
        return float(ndtri(np.clip(crossing, 1e-14, 1 - 1e-14)) - ndtri(chance))

    roots = np.sqrt(information)
    none_crosses = np.min((np.asarray(upper) - _REACH) / roots)
    one_must_cross = np.max((np.asarray(upper) + _REACH) / roots)
    return float(brentq(excess, none_crosses, one_must_cross, xtol=1e-9))


def conditional_power(z: float, information: Sequence[float], upper: Sequence[float], drift: float) -> float:
    """The chance of crossing at a later analysis, given z now.

    `information` begins with that of the present analysis, and `upper` has the boundaries of the later ones.
    """
    now, later = information[0], np.asarray(information[1:])
    still_needed = np.asarray(upper) * np.sqrt(later) - z * math.sqrt(now)
    added = later - now
    crossings = crossing_chances(added.tolist(), (still_needed / np.sqrt(added)).tolist(), drift=drift)
    return min(float(crossings.above.sum()), 1.0)


def _rising(information: Sequence[float]) -> Floats:
    t = np.array(information, float)
    for k in range(1, len(t)):
        t[k] = max(t[k], t[k - 1] * _LEAST_GROWTH)
    return t


def _quadrature(low: float, high: float, panel_width: float) -> tuple[Floats, Floats]:
    """Nodes and weights for an integral from `low` to `high`."""
    panels = math.ceil((high - low) / panel_width)
    half_width = (high - low) / (2 * panels)
    middles = low + half_width * (2 * np.arange(panels) + 1)
    nodes: Floats = (middles[:, None] + half_width * _NODES).ravel()
    return nodes, np.tile(half_width * _WEIGHTS, panels)
