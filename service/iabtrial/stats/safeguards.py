"""The safeguards that every decision to stop must pass, in the service and in a simulation alike.

They apply to a group-sequential design and to the stopping rules.

1. The decision must also hold when everyone who has an outcome is kept in the analysis. Exclusions happen after
   randomisation, and can depend on how a participant fared.
2. Assignment to a treatment must not lower its uptake. The estimate divides by the change in uptake, so it would have
   the opposite sign to the intention-to-treat comparison. The usual cause is a miscoded column.
"""

from typing import NamedTuple

import numpy as np

from iabtrial.stats.data import UNKNOWN, Bools, Floats, Ints
from iabtrial.stats.inference import Contrasts

CLEAR_Z = 3
"""Two arms clearly differ in uptake when they are this many standard errors apart."""


class Basis(NamedTuple):
    """One analysis set in each of R trials: the estimates from it, and how many people it holds."""

    fit: Contrasts
    counts: Floats
    """(R, m, m) by arm assigned and treatment taken."""


def kept_in_treatment(m: int, arm: Ints, received: Ints) -> Ints:
    """The treatment that each participant counts as having taken, in the analysis that keeps everyone in.

    Someone off protocol took no active treatment, so counts as the control. An unrecorded one counts as assigned.
    """
    known = np.where(received == UNKNOWN, arm, received)
    return np.where(known == m, 0, known)


def uptake(counts: Floats) -> Floats:
    """(..., m, m) the share of each arm who took each treatment. An empty arm has zeros."""
    shares: Floats = counts / np.maximum(counts.sum(axis=-1, keepdims=True), 1)
    return shares


def uptake_z(counts: Floats, reference: Ints) -> Floats:
    """(R, m, m): entry [z, x] is the z-score of arm z's uptake of treatment x, less that in arm `reference[x]`."""
    treatments = np.arange(counts.shape[-1])
    size = np.maximum(counts.sum(axis=2, keepdims=True), 1)
    reference_size = size[:, None, reference, 0]
    reference_takers = counts[:, None, reference, treatments]

    gap = counts / size - reference_takers / reference_size
    pooled = (counts + reference_takers) / (size + reference_size)
    variance = pooled * (1 - pooled) * (1 / size + 1 / reference_size)
    has_people = counts.sum(axis=2) > 0
    both_have_people = has_people[:, :, None] & has_people[:, None, reference]
    z: Floats = gap / np.sqrt(np.where(both_have_people & (variance > 0), variance, np.inf))
    return z


def reversals(counts: Floats) -> Bools:
    """(R, m, m): entry [z, x] is whether treatment x is taken more in arm z than in its own arm.

    Any excess counts for an active treatment in the control arm. Elsewhere it must be clear, because two arms can
    truly have the same uptake.
    """
    excess = _excess_over_own_arm(counts)
    reversed_: Bools = excess > CLEAR_Z
    reversed_[:, 0] = excess[:, 0] > 0
    return reversed_


def backwards(counts: Floats) -> Bools:
    """(R, m − 1) whether each active treatment's first stage has the wrong sign, so that nothing may be concluded.

    It has when more of the control arm took it than of its own arm. A clear reversal between any arms puts the whole
    record of treatments in doubt, so it marks them all.
    """
    excess = _excess_over_own_arm(counts)
    any_is_clear = excess.max(axis=(1, 2)) > CLEAR_Z
    marked: Bools = (excess[:, 0, 1:] > 0) | any_is_clear[:, None]
    return marked


def _excess_over_own_arm(counts: Floats) -> Floats:
    return uptake_z(counts, reference=np.arange(counts.shape[-1]))
