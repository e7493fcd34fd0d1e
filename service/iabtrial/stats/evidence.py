"""What policies know about outcomes: running sums by assigned arm z and treatment taken x.

Sums have shape (R, m, m + 1, F, 3) and hold Σ f·yᵏ for k = 0, 1, 2, with y measured from any origin near its mean.
Treatment m is off protocol. The F features f are 1, t and t², where t is the participant's sequence number.
"""

from dataclasses import dataclass

import numpy as np

from iabtrial.stats.data import Bools, Floats, Ints

TOLERANCE = 1e-9
"""Relative differences below this are rounding error."""
MAX_INVERSE = 1e6
"""A compliance matrix counts as singular when an entry of its inverse is larger than this."""
FEATURE_COUNT = 3


def features(sequence: Ints) -> Floats:
    """The (n, F) features of n assignments. Stored sums are made of these, so they never change."""
    t = sequence.astype(float)
    return np.array([np.ones(len(t)), t, t * t]).T


@dataclass(frozen=True)
class Groups:
    """The count, sum and sum of squares of outcomes in each of m groups. Each has shape (R, m)."""

    count: Floats
    total: Floats
    square: Floats

    @property
    def means(self) -> Floats:
        """Zero for an empty group."""
        means: Floats = self.total / np.maximum(self.count, 1)
        return means

    @property
    def scale(self) -> Floats:
        """(R, 1) the root mean square outcome, which sets the size of rounding errors."""
        scale: Floats = np.sqrt(self.square.sum(1) / np.maximum(self.count.sum(1), 1))
        return scale[:, None]

    def residual_sd(self, fitted: Floats) -> Floats:
        """(R, 1) s, where s² = Σ (Y − fitted)² / (n − groups with data). Zero until outcomes vary about the fit."""
        squares = self.square.sum(1)
        residual = squares + (fitted * (fitted * self.count - 2 * self.total)).sum(1)
        freedom = np.maximum(self.count - 1, 0).sum(1)
        varies = (freedom > 0) & (residual > TOLERANCE * squares)
        sd: Floats = np.sqrt(np.where(varies, residual, 0) / np.maximum(freedom, 1))
        return sd[:, None]


@dataclass(frozen=True)
class Trend:
    """Sums of u, the sequence number standardised over the participants who took one of the treatments."""

    count: Floats
    """(R, 1, 1) n, which is also Σ u² once there are two."""
    by_arm: Floats
    """(R, m) Σ u"""
    total: Floats
    """(R, 1, 1) Σ u·y"""


@dataclass(frozen=True)
class Evidence:
    """A view of the sums in which higher is always better."""

    sums: Floats
    higher_is_better: bool = True

    @property
    def sign(self) -> float:
        return 1.0 if self.higher_is_better else -1.0

    @property
    def counts(self) -> Floats:
        """(R, m, m) n_zx, without off-protocol participants."""
        return self.sums[:, :, :-1, 0, 0]

    @property
    def totals(self) -> Floats:
        """(R, m, m) the sum of outcomes in each of those cells."""
        return self.sign * self.sums[:, :, :-1, 0, 1]

    def trend(self) -> Trend:
        arms = self.sums[:, :, :-1, :, :2].sum(2)
        (n, y), (t, ty), (tt, _) = arms.sum(1).transpose(1, 2, 0)[..., None]
        size = np.maximum(n, 1)
        mean = t / size
        sd = np.sqrt(np.maximum(tt / size - mean * mean, 0.25))
        by_arm = (arms[:, :, 1, 0] - mean * arms[:, :, 0, 0]) / sd
        return Trend(n[:, None], by_arm, (self.sign * (ty - mean * y) / sd)[:, None])

    def _groups(self, sums: Floats) -> Groups:
        return Groups(sums[..., 0], self.sign * sums[..., 1], sums[..., 2])

    def by_arm(self, *, off_protocol: bool) -> Groups:
        return self._groups(self.sums[:, :, : None if off_protocol else -1, 0].sum(2))

    def by_treatment(self) -> Groups:
        return self._groups(self.sums[:, :, :-1, 0].sum(1))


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
        unused = ~open_arms & (arms.count + evidence.counts.sum(1) == 0)
        compliance += unused[:, :, None] * np.eye(len(open_arms))
    inverse, estimable = _invert(compliance)
    return TwoStage(estimable[:, None], (inverse * arms.means[:, None, :]).sum(2), inverse, arms.scale)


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
    counts, completed = cells[:, :-1], cells.sum(1)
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
