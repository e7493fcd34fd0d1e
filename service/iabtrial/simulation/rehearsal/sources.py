"""Where a rehearsal's participants come from: a simulated population, or the data of a real trial.

They are numbered from 0, in order of arrival.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from iabtrial.domain.design.outcome import OutcomeSpec
from iabtrial.domain.design.spec import Design
from iabtrial.errors import InvalidInput
from iabtrial.results.analysis import AnalysisSettings, analyze_data
from iabtrial.simulation.populations.base import Population, usual_outcome
from iabtrial.simulation.populations.matching import check_outcome, design_fields
from iabtrial.simulation.populations.regret import REGRETS, regret_rates
from iabtrial.stats.data import OFF_PROTOCOL, UNKNOWN, TrialData
from iabtrial.values import finite, parse


class Report(NamedTuple):
    """As a population's `Course`, for one participant. None is never reported."""

    treatment: str | None
    outcome: float | None
    event: bool | None = None
    settled: bool = True
    reported_after: float = 0.0


class FromPopulation:
    def __init__(self, population: Population, size: int, seed: int) -> None:
        self.name, self.size = population.name, size
        self.design = design_fields(population)
        """The arms, outcome and baseline of a trial that suits them."""
        self.entry = population.entry(size)
        self.follow_up = population.follow_up
        self.contrasts: list[float | None] = population.contrasts.tolist()
        self.notes = list(population.warnings().values())
        self._population = population
        self._people = population.sample(size, seed)

    def check_outcome(self, outcome: OutcomeSpec) -> None:
        """Refuse a trial whose outcome they cannot give."""
        check_outcome(self._population, outcome)
        wanted, settings = self._population.outcome, outcome.resolved()
        if any(settings[name] != value for name, value in wanted.items() if name != "kind"):
            raise InvalidInput(f"For population {self.name}, the trial's outcome must be {wanted}.")

    def baseline(self, number: int) -> dict[str, float | str]:
        """What is known of them before randomisation, as numbers and levels."""
        known: dict[str, float | str] = {}
        values = self._people.baseline[number].tolist()
        for (name, variable), value in zip(self._population.baseline.items(), values, strict=True):
            if not math.isnan(value):
                known[name] = variable.levels[int(value)] if variable.levels else value
        return known

    def respond(self, number: int, arm: int) -> Report:
        population, own_type = self._population, self._people.types[number]
        course = population.respond(own_type, self._people.noise[number], arm)
        treatment, outcome, *follow_up = (np.asarray(each).item() for each in course)
        taken = OFF_PROTOCOL if population.off_protocol[own_type, arm] else population.arms[treatment]
        return Report(taken, None if population.lost[own_type, arm] else outcome, *follow_up)

    def regrets(self, arms: list[int], higher_is_better: bool) -> dict[str, float | None]:
        assigned = np.bincount(np.array(arms, np.int64), minlength=len(self._population.arms))
        totals = assigned @ regret_rates(self._population, higher_is_better)
        return dict(zip(REGRETS, totals.tolist(), strict=True))


class FromDataFile:
    """Each participant is a row drawn, with replacement, from those of the arm assigned."""

    def __init__(self, name: str, data: TrialData, size: int, seed: int) -> None:
        self._rows = [np.flatnonzero(data.counted & (data.assigned == arm)) for arm in range(len(data.arms))]
        for arm, rows in zip(data.arms, self._rows, strict=True):
            if np.isnan(data.outcome[rows]).all():
                raise InvalidInput(f"{name} has no outcome for anyone assigned {arm!r}, so it cannot be replayed.")
        is_yes_no = np.isin(data.outcome[~np.isnan(data.outcome)], (0, 1)).all()
        self.name, self.size = name, size
        self.design: dict[str, Any] = {
            "arms": list(data.arms),
            "outcome": usual_outcome("yes_no" if is_yes_no else "numbers"),
        }
        self.entry = np.arange(size, dtype=float)
        self.follow_up = None
        whole = analyze_data(data, AnalysisSettings.of(parse(Design, {"id": "file", "arms": list(data.arms)})))
        self.contrasts = [contrast.tsls.estimate for contrast in whole.contrasts]
        self.notes = [
            "Only ITT regret is defined for a real trial. The other three need to know who is a complier and what "
            "each participant's outcome would have been under another treatment, and a file shows neither.",
            "The truth shown is the 2SLS estimate from the whole file, which this rehearsal approaches as it grows. "
            "It is itself only an estimate of the real effect.",
        ]
        self._data = data
        self._picks = np.random.default_rng(seed).random(size)

    def check_outcome(self, outcome: OutcomeSpec) -> None:
        kind = outcome.make_kind()
        if not kind.is_analysed_as_recorded:
            raise InvalidInput(f"A data file cannot be replayed for the outcome “{kind.label}”. Give a population.")

    def baseline(self, number: int) -> dict[str, float | str]:
        """Nothing, since the row is chosen only after randomisation."""
        return {}

    def respond(self, number: int, arm: int) -> Report:
        row = self._rows[arm][int(self._picks[number] * len(self._rows[arm]))]
        received = int(self._data.received[row])
        taken = None if received == UNKNOWN else (*self._data.arms, OFF_PROTOCOL)[received]
        return Report(taken, finite(self._data.outcome[row]))

    def regrets(self, arms: list[int], higher_is_better: bool) -> dict[str, float | None]:
        sign = 1 if higher_is_better else -1
        means = sign * np.array([np.nanmean(self._data.outcome[rows]) for rows in self._rows])
        return dict.fromkeys(REGRETS) | {"itt_regret": float((means.max() - means)[arms].sum())}


ParticipantSource = FromPopulation | FromDataFile
