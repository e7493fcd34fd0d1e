"""What every population has: its compliance types, and the truth that follows from their mean outcomes."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from iabtrial.errors import InvalidInput
from iabtrial.outcomes import KINDS
from iabtrial.outcomes.base import PopulationSort
from iabtrial.simulation.populations.baseline import draw_baseline
from iabtrial.simulation.populations.file import FollowUp, PopulationFile
from iabtrial.stats.data import OFF_PROTOCOL, Bools, Floats, Ints, share
from iabtrial.stats.evidence import MAX_INVERSE, TOLERANCE
from iabtrial.values import parse

_FEW_TYPES = 12
"""Up to here, comparing with each type's share in turn is faster than a binary search."""


class SimulatedParticipants(NamedTuple):
    """All that is random about some participants. It is settled before any assignment."""

    types: Ints
    noise: Floats
    """What decides how they fare under every treatment. If that takes several numbers, they are on a last axis."""
    baseline: Floats
    """With a last axis for the baseline variables."""


class Course(NamedTuple):
    """What happens to some participants once they are assigned. The defaults are for an outcome known at once."""

    treatment: Ints
    """With the control for off protocol."""
    outcome: Floats
    event: Bools | None = None
    settled: Bools | bool = True
    """Whether their report leaves nothing pending."""
    reported_after: Floats | float = 0.0
    """The time from their entry to their report."""


def usual_outcome(sort: PopulationSort) -> dict[str, Any]:
    """A design's `outcome` of the first kind that is made for this sort of population."""
    return {"kind": next(name for name, kind in KINDS.items() if kind.simulated_by[0] == sort)}


class Population(ABC):
    """A mixture of K compliance types on m arms."""

    file_type: ClassVar[type[PopulationFile]]
    uniform_count: ClassVar[int] = 1
    """How many uniform numbers make a participant's noise. Baseline variables predict the first."""
    sort: PopulationSort
    follow_up: FollowUp | None = None
    """Without it, one participant enters in each unit of time, and reports come in the order of entry."""

    def __init__(self, name: str, document: object) -> None:
        try:
            self.file = file = parse(self.file_type, document)
        except InvalidInput as error:
            raise InvalidInput(f"Population {name}: {error.message}", field=error.field) from None
        self.name = name
        self.arms = tuple(file.arms)
        self.baseline = file.baseline or {}
        self._occurs = np.array([bool(each.share or each.final_share) for each in file.types])
        """Which of the file's types are among the K."""
        self._first_shares = share(self._by_type([each.share for each in file.types]))
        self._last_shares = share(self._by_type([each.share_at_end for each in file.types]))
        self.shares: Floats = (self._first_shares + self._last_shares) / 2
        """Over the whole trial."""
        taken = self._by_type([list(map(file.treatment_index, each.takes)) for each in file.types])
        self.off_protocol: Bools = taken == len(self.arms)
        """(K, m) whether each type goes off protocol in each arm."""
        self.takes: Ints = np.where(self.off_protocol, 0, taken)
        """(K, m) with the control for off protocol."""
        lost_in = [set(map(file.arm_index, each.lost_in or ())) for each in file.types]
        self.lost: Bools = self._by_type([[arm in arms for arm in range(len(self.arms))] for arms in lost_in])
        """(K, m) whether each type's outcome is lost in each arm."""

    def _by_type(self, values: Sequence[object]) -> np.ndarray:
        return np.asarray(np.array(values)[self._occurs])

    # Variations

    def changed(self, **fields: object) -> Self:
        """The same population, but for these fields of its file."""
        return type(self)(self.name, self.file.model_dump() | fields)

    def with_follow_up(self, **fields: object) -> Self:
        return self.changed(follow_up=dict(self.follow_up or ()) | fields)

    @abstractmethod
    def with_effects(self, effects: Sequence[float]) -> Self:
        """The same population, if each active treatment differed from the control by this much for everyone."""

    def with_arms(self, names: Sequence[str], order: Sequence[int]) -> Self:
        """The same population with its arm `order[i]` in place i, named `names[i]`."""
        file = self.file
        renamed = dict(zip(order, names, strict=True)) | {len(names): OFF_PROTOCOL}
        document = self._with_outcomes_in(order)
        for each in document["types"]:
            each["takes"] = [renamed[file.treatment_index(each["takes"][arm])] for arm in order]
            each["lost_in"] = each["lost_in"] and [renamed[file.arm_index(arm)] for arm in each["lost_in"]]
        return type(self)(self.name, document | {"arms": list(names)})

    @abstractmethod
    def _with_outcomes_in(self, order: Sequence[int]) -> dict[str, Any]:
        """The file's document, with the treatments' outcomes in this order."""

    @property
    def outcome(self) -> dict[str, Any]:
        """The `outcome` of a trial on this population, unless its design says otherwise."""
        return usual_outcome(self.sort)

    def for_outcome(self, settings: dict[str, Any]) -> Self:
        """The population as a trial with this `outcome` measures it."""
        return self

    # Participants

    def sample(self, n: int, seed: int) -> SimulatedParticipants:
        """The n participants of one trial, in order of arrival."""
        stream = np.random.default_rng(seed)
        uniforms = stream.random((2, n))
        for_type, for_noise = uniforms[0], uniforms[1:]
        if self.uniform_count > 1:
            for_noise = np.random.default_rng([seed, 1]).random((self.uniform_count, n))
        t = np.arange(1, n + 1)
        types = self.draw_types(for_type, t / n)
        baseline = draw_baseline(list(self.baseline.values()), for_noise[0], stream.random((n, 2, len(self.baseline))))
        return SimulatedParticipants(types, self.draw_noise(types, for_noise, t, n), baseline)

    def draw_types(self, uniform: Floats, elapsed: Floats) -> Ints:
        """`elapsed` is the share of the trial that has been enrolled, and broadcasts against the uniform numbers."""
        first, last = self._first_shares.cumsum()[:-1], self._last_shares.cumsum()[:-1]
        if len(first) > _FEW_TYPES and np.array_equal(first, last):
            return np.searchsorted(first, uniform, side="right")
        types = np.zeros(uniform.shape, np.int64)
        for at_first, at_last in zip(first, last, strict=True):
            types += uniform >= at_first + (at_last - at_first) * elapsed
        return types

    @abstractmethod
    def draw_noise(self, types: Ints, uniforms: Floats, t: Ints, n: int) -> Floats:
        """The noise of participants number t of n, from (uniform_count, ...) uniform numbers."""

    @abstractmethod
    def respond(self, types: Ints, noise: Floats, arm: Ints | int) -> Course:
        """What happens to these participants when they are assigned `arm`."""

    def entry(self, n: int) -> Floats:
        """(n,) when each participant is enrolled, counting from the first."""
        rate = self.follow_up.recruitment_rate if self.follow_up else 1
        return np.arange(n, dtype=float) / rate

    # The truth

    @property
    @abstractmethod
    def type_means(self) -> Floats:
        """(K, m) each type's expected outcome under each treatment, averaged over the trial."""

    @abstractmethod
    def rough_variances(self) -> Floats:
        """(m,) the variance of what is analysed in each arm, for a first guess at a sample size."""

    @cached_property
    def compliers(self) -> Bools:
        """(K,) the types that take whatever they are assigned."""
        complies: Bools = (self.takes == np.arange(len(self.arms))).all(1) & ~self.off_protocol.any(1)
        return complies

    @cached_property
    def compliance(self) -> Floats:
        """(m, m) P: the chance of taking treatment x when assigned arm z."""
        return np.tensordot(self.shares, np.eye(len(self.arms))[self.takes], 1)

    @cached_property
    def itt_means(self) -> Floats:
        """(m,) the expected outcome when assigned each arm."""
        return self.shares @ np.take_along_axis(self.type_means, self.takes, 1)

    @cached_property
    def treatment_means(self) -> Floats:
        """(m,) compliers' expected outcome under each treatment, or everyone's where nobody complies."""
        weights = self.shares * self.compliers if self.compliers.any() else self.shares
        means: Floats = weights @ self.type_means / weights.sum()
        return means

    @property
    def contrasts(self) -> Floats:
        """(m − 1,) the true effect of each treatment against control, from `treatment_means`."""
        effects: Floats = self.treatment_means[1:] - self.treatment_means[0]
        return effects

    @cached_property
    def tolerance(self) -> float:
        """Means that differ by less than this are equal."""
        return float(TOLERANCE * np.ptp(self.type_means) + 8 * np.spacing(np.abs(self.type_means).max()))

    def best(self, higher_is_better: bool = True) -> Bools:
        """(m,) the treatments that are best by `treatment_means`."""
        means = self.treatment_means if higher_is_better else -self.treatment_means
        best: Bools = means >= means.max() - self.tolerance
        return best

    @property
    def homogeneous(self) -> bool:
        """Whether treatment effects are the same for every type."""
        return bool(np.ptp(self.type_means - self.type_means[:, :1], axis=0).max() <= self.tolerance)

    def warnings(self) -> dict[str, str]:
        """What a reader must know about results on this population, by code."""
        found = {}
        if not self.compliers.any():
            found["no_compliers"] = (
                "This population has no compliers, so compliers' regret is zero for every policy and says nothing. "
                "The best treatment and the true effects are those of the whole population."
            )
        if np.linalg.svd(self.compliance, compute_uv=False)[-1] < 1 / MAX_INVERSE:
            found["singular_compliance"] = (
                "The compliance matrix P is singular: assignment cannot tell some treatments apart, so no sample "
                "size identifies all the treatment effects. Only ITT comparisons are meaningful."
            )
        if not self.homogeneous:
            found["heterogeneous_effects"] = (
                "Treatment effects differ between compliance types, so instrumental-variable estimates need not "
                "approach the true effects, and their confidence intervals need not cover them."
            )
        if self.off_protocol.any():
            found["off_protocol"] = (
                "Some participants go off protocol. Leaving them out can bias the estimates, "
                "so a stop must also hold with them kept in."
            )
        if self.lost.any():
            found["selective_loss"] = (
                "Who loses their outcome depends on their type and arm. That can bias every estimate, ITT included, "
                "and no rule prevents the false stops that follow. A real trial's conclusion gives a tipping point."
            )
        return found
