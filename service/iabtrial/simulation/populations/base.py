"""Simulated populations: who arrives, what they take when assigned an arm, their outcome, and the truth."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist
from typing import Any

import numpy as np

from iabtrial.errors import InvalidInput
from iabtrial.simulation.populations.baseline import Fact, draw_facts
from iabtrial.simulation.populations.file import PopulationFile
from iabtrial.stats.data import OFF_PROTOCOL, Bools, Floats, Ints
from iabtrial.stats.evidence import MAX_INVERSE, TOLERANCE
from iabtrial.values import parse

# The normal quantile is a smooth function of √(−2 log p), so a short table gives it to within 1e-6.
_RADII = np.linspace(np.sqrt(2 * np.log(2)), 9, 2049)
_DEPTHS = np.array([-NormalDist().inv_cdf(p) for p in np.exp(-(_RADII**2) / 2)])


def _normal_quantile(p: Floats) -> Floats:
    radius = np.sqrt(-2 * np.log(np.maximum(np.minimum(p, 1 - p), 1e-17)))
    position = (radius - _RADII[0]) / (_RADII[1] - _RADII[0])
    index = position.astype(np.intp)
    depth: Floats = _DEPTHS[index] + (position - index) * np.diff(_DEPTHS)[index]
    return np.copysign(depth, p - 0.5)


def _normalised(shares: list[float]) -> Floats:
    return np.divide(shares, sum(shares))


@dataclass(frozen=True)
class Participants:
    """Arrays of one shape. All that is random about a participant is settled before any assignment."""

    types: Ints
    noise: Floats
    """What is added to the mean under every treatment, drift included. A binary outcome is 1 if that sum exceeds 1."""

    def __getitem__(self, index: int | slice | tuple[int | slice, ...]) -> "Participants":
        return Participants(self.types[index], self.noise[index])


class Population:
    """A mixture of K compliance types on m arms."""

    def __init__(self, name: str, document: object) -> None:
        try:
            self.file = file = parse(PopulationFile, document)
        except InvalidInput as error:
            raise InvalidInput(f"Population {name}: {error.message}", field=error.field) from None
        self.name = name
        self.arms = tuple(file.arms)
        self.baseline = file.baseline or {}
        self.binary = file.noise.kind == "binary"
        types = [kind for kind in file.types if kind.share or kind.final_share]
        self._first_shares = _normalised([kind.share for kind in types])
        self._last_shares = _normalised([kind.share_at_end for kind in types])
        self.shares: Floats = (self._first_shares + self._last_shares) / 2
        """Over the whole trial."""
        taken = np.array([[file.treatment_index(name) for name in kind.takes] for kind in types])
        self.off_protocol: Bools = taken == len(self.arms)
        """(K, m) whether each type goes off protocol in each arm."""
        self.takes: Ints = np.where(self.off_protocol, 0, taken)
        """(K, m) with the control for off protocol."""
        self.lost: Bools = np.zeros(taken.shape, bool)
        """(K, m) whether each type's outcome is lost in each arm."""
        for row, kind in zip(self.lost, types, strict=True):
            row[[file.arm_index(arm) for arm in kind.lost_in or ()]] = True
        self._means: Floats = np.array([kind.means for kind in types])
        self._means_by_arm = np.take_along_axis(self._means, self.takes, axis=1)
        self._low, self._high = np.array([kind.noise_quantiles for kind in types]).T

    @property
    def outcome(self) -> dict[str, Any]:
        """What a trial on this population has under `outcome`."""
        return {"kind": "binary" if self.binary else "continuous"}

    def with_drift(self, drift: float) -> "Population":
        return Population(self.name, self.file.model_dump() | {"drift": drift})

    def with_effects(self, effects: Sequence[float]) -> "Population":
        """The same population, if each active treatment differed from the control by this much for everyone."""
        drift = self.file.drift
        lowest, highest = (max(0, -drift), min(1, 1 - drift)) if self.binary else (-np.inf, np.inf)
        types = []
        for kind in self.file.types:
            means = np.clip(kind.means[0] + np.array([0, *effects]), lowest, highest)
            types.append(kind.model_dump() | {"means": means.tolist()})
        return Population(self.name, self.file.model_dump() | {"types": types})

    def with_arms(self, names: Sequence[str], order: Sequence[int]) -> "Population":
        """The same population with its arm `order[i]` in place i, named `names[i]`."""
        renamed = dict(zip(order, names, strict=True)) | {len(names): OFF_PROTOCOL}
        types = [
            kind.model_dump()
            | {
                "takes": [renamed[self.file.treatment_index(kind.takes[arm])] for arm in order],
                "lost_in": kind.lost_in and [renamed[self.file.arm_index(arm)] for arm in kind.lost_in],
                "means": [kind.means[arm] for arm in order],
            }
            for kind in self.file.types
        ]
        return Population(self.name, self.file.model_dump() | {"arms": list(names), "types": types})

    def sample(self, n: int, seed: int) -> Participants:
        """The n participants of one trial, in order of arrival."""
        type_uniform, noise_uniform = np.random.default_rng(seed).random((2, n))
        return self.participants(type_uniform, noise_uniform, np.arange(1, n + 1) / n)

    def sample_facts(self, facts: Sequence[Fact], n: int, seed: int) -> Floats:
        """(n, B) the baseline of the participants that `sample` gives."""
        rng = np.random.default_rng(seed)
        noise_uniform = rng.random((2, n))[1]
        return self.facts(facts, noise_uniform, rng.random((n, 2, len(facts))))

    @staticmethod
    def facts(facts: Sequence[Fact], noise_uniform: Floats, uniforms: Floats) -> Floats:
        """(..., B) the baseline of participants with this noise, from (..., 2, B) more uniform numbers."""
        scores = _normal_quantile(uniforms[..., 0, :])
        return draw_facts(facts, _normal_quantile(noise_uniform), scores, uniforms[..., 1, :])

    def participants(self, type_uniform: Floats, noise_uniform: Floats, elapsed: Floats) -> Participants:
        """Participants from uniform numbers. `elapsed` is t / T, and broadcasts against them."""
        types = self._types(type_uniform, elapsed)
        noise = self._low[types] + (self._high - self._low)[types] * noise_uniform
        if self.file.noise.sd is not None:
            noise = self.file.noise.sd * _normal_quantile(noise)
        elif self.file.noise.half_width is not None:
            noise = self.file.noise.half_width * (2 * noise - 1)
        return Participants(types, noise + self.file.drift * elapsed)

    def _types(self, uniform: Floats, elapsed: Floats) -> Ints:
        first, last = self._first_shares.cumsum()[:-1], self._last_shares.cumsum()[:-1]
        if np.array_equal(first, last):
            return np.searchsorted(first, uniform, side="right")
        types = np.zeros(uniform.shape, np.int64)
        for at_first, at_last in zip(first, last, strict=True):
            types += uniform >= at_first + (at_last - at_first) * elapsed
        return types

    def respond(self, participants: Participants, arm: Ints | int) -> tuple[Ints, Floats]:
        """The treatment taken, with the control for off protocol, and the outcome when assigned `arm`."""
        cell = participants.types * len(self.arms) + arm
        treatment = self.takes.take(cell)
        outcome: Floats = self._means_by_arm.take(cell) + participants.noise
        return treatment, (outcome > 1).astype(float) if self.binary else outcome

    @cached_property
    def type_means(self) -> Floats:
        """(K, m) each type's expected outcome under each treatment, averaged over the trial."""
        low, high, noise = self._low[:, None], self._high[:, None], self.file.noise
        if self.binary:
            drifts = self.file.drift * (np.arange(100) + 0.5) / 100
            chances: Floats = np.mean([np.clip((high - 1 + self._means + d) / (high - low), 0, 1) for d in drifts], 0)
            return chances
        if noise.sd is not None:
            density = np.exp(-(_normal_quantile(np.array([low, high])) ** 2) / 2) / np.sqrt(2 * np.pi)
            offset = noise.sd * (density[0] - density[1]) / (high - low)
        else:
            offset = (noise.half_width or 0) * (low + high - 1)
        means: Floats = self._means + offset + self.file.drift / 2
        return means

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

    def warnings(self) -> list[dict[str, str]]:
        """What a reader must know about results on this population, each with a code and a message."""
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
                "approach the true effects, and their intervals need not cover them."
            )
        if self.off_protocol.any():
            found["off_protocol"] = (
                "Some participants go off protocol. Leaving them out can bias the estimates and their intervals, so "
                "a stop must also hold with them kept in."
            )
        if self.lost.any():
            found["selective_loss"] = (
                "Who loses their outcome depends on their type and arm. That can bias every estimate, ITT included, "
                "and no rule prevents the false stops that follow. A real trial's conclusion gives a tipping point."
            )
        return [{"code": code, "message": message} for code, message in found.items()]
