"""A population whose outcome is a number, or yes or no."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from iabtrial.simulation.populations.base import Course, Population
from iabtrial.simulation.populations.baseline import normal_quantile
from iabtrial.simulation.populations.file import YES_NO_NOISE, NumberFile
from iabtrial.stats.data import Floats, Ints

_SAMPLE = 5000


class NumberPopulation(Population):
    """An outcome is the type's mean under the treatment taken, plus noise. It is yes if that sum exceeds 1."""

    file_type = NumberFile
    file: NumberFile

    def __init__(self, name: str, document: object) -> None:
        super().__init__(name, document)
        self._is_yes_no = self.file.noise.kind == YES_NO_NOISE
        self.sort = "yes_no" if self._is_yes_no else "numbers"
        self._means: Floats = self._by_type([each.means for each in self.file.types])
        self._means_by_arm = np.take_along_axis(self._means, self.takes, axis=1)
        self._low, self._high = self._by_type([each.noise_quantiles for each in self.file.types]).T

    def with_effects(self, effects: Sequence[float]) -> Self:
        types = []
        for each in self.file.types:
            means = each.means[0] + np.array([0, *effects])
            if self._is_yes_no:
                means = means.clip(max(0, -self.file.drift), min(1, 1 - self.file.drift))
            types.append(each.model_dump() | {"means": means.tolist()})
        return self.changed(types=types)

    def _with_outcomes_in(self, order: Sequence[int]) -> dict[str, Any]:
        document = self.file.model_dump()
        for each in document["types"]:
            each["means"] = [each["means"][arm] for arm in order]
        return document

    def draw_noise(self, types: Ints, uniforms: Floats, t: Ints, n: int) -> Floats:
        noise: Floats = self._low.take(types) + (self._high - self._low).take(types) * uniforms[0]
        if self.file.noise.sd is not None:
            noise = self.file.noise.sd * normal_quantile(noise)
        elif self.file.noise.half_width is not None:
            noise = self.file.noise.half_width * (2 * noise - 1)
        return noise + self.file.drift * (t / n)

    def respond(self, types: Ints, noise: Floats, arm: Ints | int) -> Course:
        cell = types * len(self.arms) + arm
        outcome: Floats = self._means_by_arm.take(cell) + noise
        if self._is_yes_no:
            outcome = (outcome > 1).astype(float)
        return Course(self.takes.take(cell), outcome)

    @cached_property
    def type_means(self) -> Floats:
        low, high, noise = self._low[:, None], self._high[:, None], self.file.noise
        if self._is_yes_no:
            drifts = self.file.drift * (np.arange(100) + 0.5) / 100
            chances: Floats = np.mean([np.clip((high - 1 + self._means + d) / (high - low), 0, 1) for d in drifts], 0)
            return chances
        if noise.sd is not None:
            density = np.exp(-(normal_quantile(np.array([low, high])) ** 2) / 2) / np.sqrt(2 * np.pi)
            offset = noise.sd * (density[0] - density[1]) / (high - low)
        else:
            offset = (noise.half_width or 0) * (low + high - 1)
        means: Floats = self._means + offset + self.file.drift / 2
        return means

    def rough_variances(self) -> Floats:
        types, noise, _ = self.sample(_SAMPLE, seed=0)
        return np.array([self.respond(types, noise, arm).outcome.var() for arm in range(len(self.arms))])
