"""Two-stage least squares from the running sums: the treatment means that the paper's policies act on."""

from dataclasses import dataclass

import numpy as np

from iabtrial.stats.data import Bools, Floats
from iabtrial.stats.evidence import Evidence

MAX_INVERSE = 1e6
"""A compliance matrix counts as singular when an entry of its inverse is larger than this."""


@dataclass(frozen=True)
class TwoStage:
    """The 2SLS estimate μ̂ = P̂⁻¹ȳ. Rows that are not estimable hold finite numbers with no meaning."""

    estimable: Bools
    """(R, 1)"""
    means: Floats
    """(R, m)"""
    inverse: Floats
    """(R, m, m) P̂⁻¹"""
    scale: Floats
    """(R, 1) as Groups.scale"""


def two_stage(evidence: Evidence, open_arms: Bools) -> TwoStage:
    """2SLS on participants who took one of the treatments. A closed arm that left no data at all is passed over."""
    arms = evidence.by_arm(off_protocol=False)
    compliance = evidence.counts / np.maximum(arms.count, 1)[:, :, None]
    if not open_arms.all():
        takers = evidence.counts.sum(axis=1)
        unused = ~open_arms & (arms.count + takers == 0)
        compliance += unused[:, :, None] * np.eye(len(open_arms))
    inverse, estimable = _invert(compliance)
    means = (inverse * arms.means[:, None, :]).sum(axis=2)
    return TwoStage(estimable[:, None], means, inverse, arms.scale)


def _invert(matrices: Floats) -> tuple[Floats, Bools]:
    """The inverse of each matrix, and whether it has one."""
    inverse = np.full_like(matrices, MAX_INVERSE)
    try:
        inverse[:] = np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        regular = np.linalg.det(matrices) != 0
        inverse[regular] = np.linalg.inv(matrices[regular])
    return inverse, np.abs(inverse).max((1, 2)) < MAX_INVERSE


@dataclass(frozen=True)
class Summary:
    """One trial's running estimates, as lists in arm order."""

    completed: list[int]
    counts: list[list[int]]
    off_protocol: list[int]
    compliance: list[list[float]]
    itt_means: list[float | None]
    treatment_means: list[float] | None


def summarize_one(sums: Floats, origin: float) -> Summary:
    """Summarise (m, m + 1, F, 3) sums whose outcomes are measured from `origin`."""
    evidence = Evidence(sums[None])
    cells = np.rint(sums[:, :, 0, 0]).astype(int)
    counts = cells[:, :-1]
    completed = cells.sum(axis=1)
    itt_means = evidence.by_arm(off_protocol=True).means[0] + origin
    fit = two_stage(evidence, np.ones(len(sums), bool))
    return Summary(
        completed=completed.tolist(),
        counts=counts.tolist(),
        off_protocol=cells[:, -1].tolist(),
        compliance=(counts / np.maximum(counts.sum(1, keepdims=True), 1)).tolist(),
        itt_means=[mean if n else None for mean, n in zip(itt_means.tolist(), completed, strict=True)],
        treatment_means=(fit.means[0] + origin).tolist() if fit.estimable.item() else None,
    )
