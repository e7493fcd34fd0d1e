"""Sensitivity analyses: how far an assumption must fail to overturn a conclusion.

Under a fixed allocation the advantage of treatment i over j is Σ_z w_z·ȳ_z, with w = (e_i − e_j)ᵀP⁻¹. A failure that
moves arm z's mean outcome by b moves the estimate, and its interval, by w_z·b. The conclusion goes when that uses up
the room between the interval and the rule's threshold. The shares, and the interval's width, are taken as they are.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from iabtrial.stats.data import Floats
from iabtrial.stats.safeguards import CLEAR_Z, uptake, uptake_z


class Claim(NamedTuple):
    """One comparison that a conclusion needs: that an advantage of one treatment over another is large enough."""

    room: float
    """How far that advantage could fall before the conclusion goes."""
    weights: Floats
    """(m,) w: the weight of each arm's mean outcome in that advantage."""


def claim(counts: Floats, ahead: int, behind: int, room: float) -> Claim:
    """The claim that treatment `ahead` beats `behind`, from (m, m) counts by arm assigned and treatment taken."""
    return Claim(room, contrast_weights(counts, ahead, behind))


def contrast_weights(counts: Floats, ahead: int, behind: int) -> Floats:
    """(m,) the weight w of each arm's mean outcome in the advantage of treatment `ahead` over `behind`."""
    inverse = np.linalg.pinv(uptake(counts))
    weights: Floats = inverse[ahead] - inverse[behind]
    return np.where(np.abs(weights) > 1e-9, weights, 0)


def crossover_shares(counts: Floats) -> Floats:
    """(m,) the share of each arm whom assignment moves to or from an active treatment other than the one assigned.

    Those who take a treatment whatever they are assigned are in every arm alike, and cancel out. So a treatment that
    is also taken in the control arm counts only by a clear difference from there.
    """
    m = len(counts)
    shares = uptake(counts)
    clear = np.abs(uptake_z(counts[None], reference=np.zeros(m, np.int64))[0]) > CLEAR_Z
    moved = np.abs(shares - shares[0]) * (clear | (counts[0] == 0))
    moved[:, 0] = 0
    np.fill_diagonal(moved, 0)
    crossing: Floats = moved.sum(axis=1)
    return crossing


def crossover_gap(claims: Sequence[Claim], crossing: Floats) -> float:
    """The least difference in effect between those who cross and compliers that overturns a claim, or infinity.

    Each group that crosses is taken to differ by that much, in the direction that does most harm.
    """
    gaps = [math.inf]
    for each in claims:
        bias_per_unit = float(np.abs(each.weights) @ crossing)
        if bias_per_unit > 0:
            gaps.append(each.room / bias_per_unit)
    return min(gaps)


def tipping_point(claims: Sequence[Claim], arm: int, lost_share: float) -> float:
    """How much worse than the rest of one arm its missing outcomes must be, on average, to overturn a claim.

    It is negative where they would have to be better, and infinite where they cannot matter.
    """
    points = [math.inf]
    for each in claims:
        fall_per_unit = float(each.weights[arm]) * lost_share
        if fall_per_unit != 0:
            points.append(each.room / fall_per_unit)
    return min(points, key=abs)
