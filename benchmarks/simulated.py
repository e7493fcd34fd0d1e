"""Group-sequential trials from the simulator, for measurements that need more of them than a design study keeps."""

from typing import Any, NamedTuple

import numpy as np

from iabtrial.domain.design.spec import Design
from iabtrial.simulation.engine.arrivals import arrivals, joined
from iabtrial.simulation.engine.group_sequential import GroupSequentialTrials
from iabtrial.simulation.engine.scenario import Scenario
from iabtrial.simulation.engine.stages import Assignments
from iabtrial.simulation.populations.assumptions import Assumptions
from iabtrial.simulation.populations.base import Population
from iabtrial.simulation.populations.matching import design_fields, matched
from iabtrial.stats.data import TrialData

BATCH = 1000
LOWER = {"outcome": {"kind": "binary", "higher_is_better": False}}


class Setting(NamedTuple):
    label: str
    population: Population
    participants: int
    plan: dict[str, Any] = {}  # noqa: RUF012
    fields: dict[str, Any] = {}  # noqa: RUF012
    delay: int = 0
    dropout: float = 0.0

    @property
    def design(self):
        given = design_fields(self.population) | {"max_participants": self.participants, "plan": self.plan}
        return Design(id="benchmark", **(given | self.fields))

    @property
    def scenario(self):
        population = matched(self.population, self.design)
        return Scenario.of(self.design, population, delay=self.delay, dropout=self.dropout)


def means(*values, sd=1.0, takes=()):
    named = [f"arm{index}={value}" for index, value in enumerate(values)]
    return Assumptions(means=named, sd=sd, takes=takes).number_population()


def rates(*values, takes=()):
    named = [f"arm{index}={value}" for index, value in enumerate(values)]
    return Assumptions(rates=named, takes=takes).number_population()


def event_free(*values, takes=(), **follow_up):
    named = [f"arm{index}={value}" for index, value in enumerate(values)]
    usual = {"horizon": 365, "recruitment_rate": 0.5, "lost": 0.1, "report_delay": 30}
    return Assumptions(event_free=named, takes=takes).event_population(usual | follow_up)


def finished_trials(scenario, replicates, seed=1):
    """Batches of trials that have had all their analyses."""
    for first in range(0, replicates, BATCH):
        people = joined(arrivals(scenario, seed, range(first, min(first + BATCH, replicates))))
        trials = GroupSequentialTrials(scenario, Assignments(scenario, people))
        trials.run()
        yield trials


def whole_data(trials):
    """Each trial's participants, as far as it enrolled, with every outcome that ever comes."""
    calendar, assignments, arms = trials.calendar, trials.assignments, trials.scenario.population.arms
    targets = np.zeros((*calendar.outcome.shape, len(arms)))
    for part, window, within, target in assignments.in_stages(0, calendar.enrolled):
        targets[part, window] += target.reshape(len(part), -1, len(arms)) * within[..., None]
    outcomes = np.where(calendar.has_outcome, calendar.outcome, np.nan)
    for trial in range(len(outcomes)):
        arm, treatment = (each[trial].astype(np.int64) for each in (assignments.arm, calendar.treatment))
        event = None if calendar.is_in_order else calendar.event[trial]
        yield TrialData(arms, arm, treatment, outcomes[trial], targets[trial], event=event)


def percent(chance, replicates):
    return f"{chance:.2%} ± {100 * (chance * (1 - chance) / replicates) ** 0.5:.2f}"
