"""What policies know about outcomes: running sums, and the two-stage least squares (2SLS) estimate from them.

Sums are by assigned arm z and treatment taken x. They have shape (R, m, m + 1, F, 3) and hold Σ f·yᵏ for k = 0, 1, 2,
with y measured from any origin near its mean. Treatment m is off protocol. The F features f are 1, t and t², where t is
the participant's sequence number.
"""

from dataclasses import dataclass

import numpy as np

from iabtrial.stats.data import Bools, Floats, Ints

TOLERANCE = 1e-9
"""Relative differences below this are rounding error."""
FEATURE_COUNT = 3
MAX_INVERSE = 1e6
"""A compliance matrix counts as singular when an entry of its inverse is larger than this."""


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
        """Each group's mean outcome, or zero if it is empty."""
        means: Floats = self.total / np.maximum(self.count, 1)
        return means

    @property
    def scale(self) -> Floats:
        """(R, 1) the root mean square outcome, which sets the size of rounding errors."""
        scale: Floats = np.sqrt(self.square.sum(1) / np.maximum(self.count.sum(1), 1))
        return scale[:, None]

    def residual_sd(self, fitted: Floats) -> Floats:
        """(R, 1) s, where s² = Σ (Y − fitted)² / (n − groups with data). Zero until outcomes vary about the fit."""
        squares = self.square.sum(axis=1, keepdims=True)
        # Σ (Y − f)² = Σ Y² + f·(f·n − 2·Σ Y) in each group.
        correction = fitted * (fitted * self.count - 2.0 * self.total)
        residual = squares + correction.sum(axis=1, keepdims=True)
        freedom = np.maximum(self.count - 1.0, 0.0).sum(axis=1, keepdims=True)
        varies = (freedom > 0.0) & (residual > TOLERANCE * squares)
        sd: Floats = np.sqrt(np.where(varies, residual, 0.0) / np.maximum(freedom, 1.0))
        return sd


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
    """The running sums as a policy reads them, with signs turned so that higher is always better."""

    sums: Floats
    higher_is_better: bool = True

    @property
    def sign(self) -> float:
        return 1.0 if self.higher_is_better else -1.0

    @property
    def cells(self) -> Floats:
        """(R, m, m, 3) Σ yᵏ by arm and treatment, without off-protocol participants. y keeps its own direction."""
        return self.sums[:, :, :-1, 0]

    @property
    def counts(self) -> Floats:
        """(R, m, m) n_zx, without off-protocol participants."""
        return self.sums[:, :, :-1, 0, 0]

    @property
    def totals(self) -> Floats:
        """(R, m, m) the sum of outcomes in each of those cells."""
        return self._oriented(self.sums[:, :, :-1, 0, 1])

    def by_arm(self, *, off_protocol: bool) -> Groups:
        cells = self.sums if off_protocol else self.sums[:, :, :-1]
        return self._groups(cells[:, :, :, 0].sum(axis=2))

    def by_treatment(self) -> Groups:
        return self._groups(self.sums[:, :, :-1, 0].sum(axis=1))

    def trend(self) -> Trend:
        # Both are indexed last by the power of t, and then by the power of y.
        by_arm = self.sums[:, :, :-1, :, :2].sum(axis=2)
        overall = by_arm.sum(axis=1, keepdims=True)
        n = overall[..., 0, 0]
        sum_y = overall[..., 0, 1]
        sum_t = overall[..., 1, 0]
        sum_ty = overall[..., 1, 1]
        sum_tt = overall[..., 2, 0]

        size = np.maximum(n, 1.0)
        mean_t = sum_t / size
        sd_t = np.sqrt(np.maximum(sum_tt / size - mean_t * mean_t, 0.25))
        sum_u_by_arm = (by_arm[..., 1, 0] - mean_t * by_arm[..., 0, 0]) / sd_t
        sum_uy = self._oriented(sum_ty - mean_t * sum_y) / sd_t
        return Trend(count=n[:, None], by_arm=sum_u_by_arm, total=sum_uy[:, None])

    def _groups(self, sums: Floats) -> Groups:
        return Groups(count=sums[..., 0], total=self._oriented(sums[..., 1]), square=sums[..., 2])

    def _oriented(self, outcome_sums: Floats) -> Floats:
        return outcome_sums if self.higher_is_better else -outcome_sums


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
class RunningEstimates:
    """One trial's running estimates, as lists in arm order."""

    completed: list[int]
    counts: list[list[int]]
    off_protocol: list[int]
    compliance: list[list[float]]
    itt_means: list[float | None]
    treatment_means: list[float] | None


def running_estimates(sums: Floats, origin: float) -> RunningEstimates:
    """Counts and means from (m, m + 1, F, 3) sums whose outcomes are measured from `origin`."""
    evidence = Evidence(sums[None])
    cells = np.rint(sums[:, :, 0, 0]).astype(int)
    counts = cells[:, :-1]
    completed = cells.sum(axis=1)
    itt_means = evidence.by_arm(off_protocol=True).means[0] + origin
    fit = two_stage(evidence, np.ones(len(sums), bool))
    return RunningEstimates(
        completed=completed.tolist(),
        counts=counts.tolist(),
        off_protocol=cells[:, -1].tolist(),
        compliance=(counts / np.maximum(counts.sum(1, keepdims=True), 1)).tolist(),
        itt_means=[mean if n else None for mean, n in zip(itt_means.tolist(), completed, strict=True)],
        treatment_means=(fit.means[0] + origin).tolist() if fit.estimable.item() else None,
    )
