"""Who turns up at a replayed trial: a synthetic population, or the participants of a real trial."""

import math
from typing import Protocol

import numpy as np

from iabtrial.domain.design.spec import Design
from iabtrial.errors import InvalidInput
from iabtrial.results.analysis import AnalysisSettings, analyze_data
from iabtrial.simulation.populations import Population
from iabtrial.simulation.populations.baseline import Fact
from iabtrial.simulation.regret import REGRETS, regrets
from iabtrial.stats.data import OFF_PROTOCOL, UNKNOWN, TrialData
from iabtrial.values import parse


class Volunteers(Protocol):
    name: str
    arms: tuple[str, ...]
    binary: bool
    size: int
    contrasts: list[float | None]
    """The true effect of each treatment against control."""
    notes: list[str]
    facts: dict[str, Fact]
    """What is known of them from before the draw."""

    def baseline(self, number: int) -> dict[str, float | str | None]:
        """Each of `facts`, as a number or a level, or None where it is missing."""

    def respond(self, number: int, arm: int) -> tuple[str | None, float | None]:
        """The treatment and outcome of volunteer `number`, from 0, when assigned `arm`. None is never reported."""

    def regrets(self, arms: list[int], higher_is_better: bool) -> dict[str, float | None]:
        """Each of the four regrets of these assignments, or None where it is not defined."""


class Synthetic:
    def __init__(self, population: Population, size: int, seed: int) -> None:
        self.name, self.arms, self.binary, self.size = population.name, population.arms, population.binary, size
        self.contrasts: list[float | None] = population.contrasts.tolist()
        self.notes = [warning["message"] for warning in population.warnings()]
        self._population = population
        self._people = population.sample(size, seed)
        self.facts = population.baseline
        if self.facts:
            self._baseline = population.sample_facts(list(self.facts.values()), size, seed)

    def baseline(self, number: int) -> dict[str, float | str | None]:
        values: dict[str, float | str | None] = dict.fromkeys(self.facts)
        for place, (name, fact) in enumerate(self.facts.items()):
            value = float(self._baseline[number, place])
            if not math.isnan(value):
                values[name] = fact.levels[int(value)] if fact.levels else value
        return values

    def respond(self, number: int, arm: int) -> tuple[str | None, float | None]:
        population, person = self._population, self._people[number]
        treatment, outcome = population.respond(person, arm)
        taken = OFF_PROTOCOL if population.off_protocol[person.types, arm] else self.arms[int(treatment)]
        return taken, None if population.lost[person.types, arm] else float(outcome)

    def regrets(self, arms: list[int], higher_is_better: bool) -> dict[str, float | None]:
        return dict(regrets(self._population, np.array(arms, np.int64), higher_is_better))


class Resampled:
    """Each volunteer is a row drawn, with replacement, from those of the arm assigned."""

    def __init__(self, name: str, data: TrialData, size: int, seed: int) -> None:
        usable = np.ones(len(data.assigned), bool) if data.status is None else data.status != "in_error"
        self._rows = [np.flatnonzero(usable & (data.assigned == arm)) for arm in range(len(data.arms))]
        for arm, rows in zip(data.arms, self._rows, strict=True):
            if np.isnan(data.outcome[rows]).all():
                raise InvalidInput(f"{name} has no outcome for anyone assigned {arm!r}, so it cannot be replayed.")
        self.name, self.arms, self.size = name, data.arms, size
        self.binary = bool(np.isin(data.outcome[~np.isnan(data.outcome)], (0, 1)).all())
        whole = analyze_data(data, AnalysisSettings.of(parse(Design, {"id": "file", "arms": list(data.arms)})))
        self.contrasts = [contrast.tsls.estimate for contrast in whole.contrasts]
        self.notes = [
            "Only ITT regret is defined for a real trial. The other three need to know who is a complier and what "
            "each participant's outcome would have been under another treatment, and a file shows neither.",
            "The truth shown is the 2SLS estimate from the whole file, which this replay approaches as it grows. "
            "It is itself only an estimate of the real effect.",
        ]
        self._data = data
        self._picks = np.random.default_rng(seed).random(size)
        self.facts: dict[str, Fact] = {}

    def baseline(self, number: int) -> dict[str, float | str | None]:
        """Nothing, since the row is chosen only after the draw."""
        return {}

    def respond(self, number: int, arm: int) -> tuple[str | None, float | None]:
        row = self._rows[arm][int(self._picks[number] * len(self._rows[arm]))]
        taken, outcome = int(self._data.received[row]), float(self._data.outcome[row])
        return None if taken == UNKNOWN else (*self.arms, OFF_PROTOCOL)[taken], None if math.isnan(outcome) else outcome

    def regrets(self, arms: list[int], higher_is_better: bool) -> dict[str, float | None]:
        means = np.array([np.nanmean(self._data.outcome[rows]) for rows in self._rows]) * (
            1 if higher_is_better else -1
        )
        return dict.fromkeys(REGRETS) | {"itt_regret": float((means.max() - means)[arms].sum())}
