"""Evidence that a treatment harms: a boundary at each scheduled analysis, and an alert at any other time.

Both judge ITT, since a weak instrument would hide harm. Each treatment has the whole of the error rate, and no
safeguard withholds a crossing: missing harm costs more than a false alarm. They are advice, so efficacy boundaries
ignore them.
"""

from collections.abc import Collection, Sequence

import numpy as np

from iabtrial.stats.data import Bools, Floats, Ints
from iabtrial.stats.inference import Contrasts, anytime_quantile
from iabtrial.stats.plan.schedule import Plan


def harm_z(itt: Contrasts, treatments: int, *, higher_is_better: bool, margin: float) -> Floats:
    """(R, m − 1) the z of ITT, which is negative where a treatment is worse than the control. NaN if there is none.

    A non-inferiority margin is a loss that the design accepts, so harm begins beyond it.
    """
    sign = 1.0 if higher_is_better else -1.0
    return sign * itt.z(sign * min(margin, 0.0))[:, :treatments]


def crosses_harm_boundary(plan: Plan, itt: Contrasts, *, outcomes: Ints, earlier: Sequence[int], final: bool) -> Bools:
    """(R, m − 1) at analyses of (R,) outcomes, in trials whose earlier analyses were at the same counts."""
    distinct, position = np.unique(outcomes, return_inverse=True)
    boundaries = np.array([plan.harm_boundary(earlier, count, final=final) for count in distinct.tolist()], float)
    z = harm_z(itt, plan.arms - 1, higher_is_better=plan.higher_is_better, margin=plan.margin)
    crosses: Bools = z < boundaries[position, None]
    return crosses


def raises_alert(itt: Contrasts, z: Floats, planned_size: int) -> Bools:
    """(R, m − 1) whether the 95% confidence sequence is wholly on the side of harm, given each `harm_z`."""
    limit = anytime_quantile(itt.n, planned_size) ** 0.5
    raised: Bools = z < -limit[:, None]
    return raised


def all_open_crossed(open_treatments: Collection[str], crossed: Collection[str]) -> bool:
    """Whether the advice is to stop the trial for harm, and not only to close an arm."""
    return bool(open_treatments) and set(open_treatments) <= set(crossed)
