"""The operating characteristics of one batch of simulated planned trials."""

from collections.abc import Sequence

import numpy as np

from iabtrial.simulation.imbalance import Imbalance
from iabtrial.simulation.measures import Batch, curve_times
from iabtrial.simulation.planned.cohort import Cohort
from iabtrial.simulation.planned.enrolment import Enrolments
from iabtrial.simulation.planned.event_trials import EventTrials, durations, follow_up_uniforms
from iabtrial.simulation.planned.trials import PlannedTrials, Taken
from iabtrial.simulation.planned.truth import Truth, truth
from iabtrial.simulation.populations.event_times import EventPopulation
from iabtrial.simulation.regret import REGRETS, regret_rates
from iabtrial.simulation.runner import Scenario, arrivals
from iabtrial.stats.allocation import AllocationRules
from iabtrial.stats.data import Floats, Ints
from iabtrial.stats.plan import DECISIONS

_CONTINUE, _EFFICACY, _FUTILITY = map(DECISIONS.index, ("continue", "efficacy", "futility"))


def measure(scenarios: Sequence[Scenario], seed: int, replicates: range) -> list[Batch]:
    """Run each scenario on the first one's participants. Their populations may differ only in their means."""
    cohort = Cohort(scenarios[0], len(replicates), arrivals(scenarios[0], seed, replicates))
    if isinstance(scenarios[0].population, EventPopulation):
        uniforms = follow_up_uniforms(seed, replicates, cohort.size)
        return [_with_events(scenario, cohort, uniforms) for scenario in scenarios]
    settled: dict[AllocationRules, Enrolments] = {}
    batches = []
    for scenario in scenarios:
        enrolments = settled.get(scenario.rules) if _ignores_outcomes(scenario) else None
        trials = PlannedTrials(scenario, enrolments or Enrolments(scenario, cohort))
        if _ignores_outcomes(scenario):
            settled[scenario.rules] = trials.enrolments
        batches.append(_score(scenario, trials, len(replicates)))
    return batches


def _with_events(scenario: Scenario, cohort: Cohort, uniforms: Floats) -> Batch:
    trials = EventTrials(scenario, Enrolments(scenario, cohort), uniforms)
    batch = _score(scenario, trials, cohort.replicates)
    batch.values.update(durations(trials, batch.values["stop_at_look"], batch.values["stopped_at"]))
    return batch


def _ignores_outcomes(scenario: Scenario) -> bool:
    """Whether everyone is assigned the same arm whatever the outcomes are, so that the draws can be used again."""
    has_interim_looks = bool(scenario.plan and scenario.plan.interim_counts)
    return not (scenario.rules.policy.adapts or has_interim_looks)


def _score(scenario: Scenario, trials: PlannedTrials | EventTrials, size: int) -> Batch:
    """Every measure but `type_1_error` and `coverage` is of trials that stop when they are advised to."""
    plan = trials.plan
    true = truth(scenario.population, plan)
    values = _stopping(trials.looks, true, size, len(plan.interim_counts) + 1) | _errors(trials.looks, true, size)

    enrolled = values["stopped_at"].astype(np.int64)
    assigned = _assigned(trials.enrolments, enrolled, plan.arms)
    regrets = assigned @ regret_rates(scenario.population, plan.higher_is_better)
    was_enrolled = np.arange(scenario.participants)[:, None] < enrolled
    values |= dict(zip(REGRETS, regrets[-1].T, strict=True))
    values["arm_shares"] = assigned[-1] / enrolled[:, None]
    values["guessable"] = (trials.enrolments.likeliest * was_enrolled).sum(axis=0, dtype=float) / enrolled
    if scenario.factors:
        values["imbalance"] = _imbalance(scenario, trials.enrolments, enrolled)
    return Batch(values, np.array([regrets.sum(axis=1), (regrets**2).sum(axis=1)]))


def _stopping(looks: list[Taken], true: Truth, size: int, look_count: int) -> dict[str, Floats]:
    """What each trial concluded at its first look that did not say to continue."""
    decision = np.full(size, _CONTINUE)
    winner = np.full(size, -1)
    stopped_at = np.zeros(size)
    number = np.zeros(size, np.int64)
    estimate = np.zeros((size, len(true.contrasts)))
    dropped = np.zeros((size, len(true.contrasts) + 1), bool)
    for taken in looks:
        undecided = decision[taken.trials] == _CONTINUE
        trials = taken.trials[undecided]
        decision[trials] = taken.look.decision[undecided]
        winner[trials] = taken.look.winner[undecided]
        stopped_at[trials] = taken.enrolled[undecided]
        number[trials] = taken.number
        estimate[trials] = taken.estimate[undecided]
        dropped[trials] |= taken.look.drop[undecided]

    at_look = number[:, None] == np.arange(look_count)
    measures = {
        "power": np.isin(winner, np.flatnonzero(true.best) + 1),
        "any_shown": decision == _EFFICACY,
        "futility_stop": decision == _FUTILITY,
        "stopped_at": stopped_at,
        "arm_dropped": dropped.any(axis=1),
        "bias_at_stop": estimate - true.contrasts,
        "efficacy_at_look": at_look & (decision == _EFFICACY)[:, None],
        "futility_at_look": at_look & (decision == _FUTILITY)[:, None],
        "stop_at_look": at_look,
    }
    return {name: np.asarray(values, float) for name, values in measures.items()}


def _errors(looks: list[Taken], true: Truth, size: int) -> dict[str, Floats]:
    """What went wrong at any look, with futility ignored."""
    wrongly_shown = np.zeros(size, bool)
    covered = np.ones((size, len(true.contrasts)), bool)
    for taken in looks:
        look = taken.look
        wrongly_shown[taken.trials] |= (look.shown & ~true.works).any(axis=1)
        covered[taken.trials] &= (look.low <= true.contrasts) & (true.contrasts <= look.high)
    return {"type_1_error": wrongly_shown.astype(float), "coverage": covered.astype(float)}


def _imbalance(scenario: Scenario, enrolments: Enrolments, enrolled: Ints) -> Floats:
    imbalance = Imbalance(scenario.factors, len(enrolled), len(scenario.population.arms))
    for spell in enrolments.spells:
        window = slice(spell.start[spell.start < spell.stop].min(), spell.stop.max())
        place = np.arange(window.start, window.stop)
        counted = (spell.start[:, None] <= place) & (place < np.minimum(spell.stop, enrolled)[:, None])
        target = spell.target[:, window] if spell.target.ndim == 3 else spell.target[:, None]
        arm = enrolments.arm[window].T.astype(np.int64)
        imbalance.add(enrolments.cohort.baseline[:, window], arm, target, counted)
    return imbalance.root_mean_square


def _assigned(enrolments: Enrolments, enrolled: Ints, m: int) -> Floats:
    """(points, R, m) those assigned each arm by each of `curve_times`. Nobody is added after a trial's stop."""
    times = curve_times(len(enrolments.arm))
    counts = np.zeros((len(times), len(enrolled), m))
    for point, (start, stop) in enumerate(zip([0, *times[:-1]], times, strict=True)):
        was_enrolled = np.arange(start, stop)[:, None] < enrolled
        for arm in range(m):
            counts[point, :, arm] = ((enrolments.arm[start:stop] == arm) & was_enrolled).sum(axis=0)
    return counts.cumsum(axis=0)
