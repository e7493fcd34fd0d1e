"""Balance and adjustment: the imbalance, the error rate and coverage, the participants saved, and the speed.

python -m benchmarks.covariates [balance] [errors] [sizes] [speed]
"""

import math
import sys
from dataclasses import replace
from functools import partial
from statistics import geometric_mean

import numpy as np
from linearmodels.iv import IV2SLS

from benchmarks import analysis_speed
from benchmarks.plan_cases import BINARY, FADING, RARE_TWO, THREE, TWO, weak
from benchmarks.plans import POWER, SIX, design, quantile
from benchmarks.simulated import Setting
from iabtrial.domain.design.spec import Design
from iabtrial.results.analysis import AnalysisSettings, analyze_data
from iabtrial.simulation.engine.arrivals import arrivals, joined
from iabtrial.simulation.engine.batches import simulate
from iabtrial.simulation.engine.group_sequential import GroupSequentialTrials
from iabtrial.simulation.engine.measures import Imbalance
from iabtrial.simulation.engine.one_by_one import assign_one_by_one
from iabtrial.simulation.engine.scenario import Scenario
from iabtrial.simulation.engine.stages import Assignments
from iabtrial.simulation.populations import load_population
from iabtrial.simulation.populations.matching import design_fields
from iabtrial.simulation.study.candidates import conventional as conventional_trial
from iabtrial.simulation.study.sample_size import first_guess
from iabtrial.stats.baseline import Column
from iabtrial.stats.inference import one_look_quantile

REPLICATES = 5000
EXPLAINED = 0.3


def having(population, **baseline):
    return population.changed(baseline=baseline)


def baseline_fields(population):
    return {name: value for name, value in design_fields(population).items() if name not in ("arms", "outcome")}


def factor(count, explains=0.0, **fields):
    return {"levels": [f"level {index}" for index in range(count)], "explains": explains, **fields}


def balance():
    print("| Target | Imbalance, simple draws | With minimisation | Draws guessed | Largest gap from the target |")
    print("|---|--:|--:|--:|--:|")
    replicates = 2000
    targets = {"1:1": (TWO, "uniform"), "1:1:1": (THREE, "uniform"), "3:1:1": (THREE, "permuted-block:ratio=3:1:1")}
    for label, (population, policy) in (targets | {"Moving": (THREE, "2sls-directed")}).items():
        population = having(population, a=factor(2), b=factor(3), c=factor(4), d=factor(10))
        fields = {"arms": list(population.arms), "policy": policy, "burn_in": 0} | baseline_fields(population)
        imbalances = []
        for name in ("none", "minimisation"):
            scenario = Scenario.of(Design(id="b", max_participants=300, balance=name, **fields), population)
            imbalance, guessed, gaps = Imbalance(scenario.factors, replicates, len(population.arms)), [], []
            for step in assign_one_by_one(scenario, replicates, arrivals(scenario, 1, range(replicates))):
                imbalance.add(np.arange(replicates), step.baseline[:, None], step.arm[:, None], step.target)
                guessed.append(step.probabilities.max(axis=1).mean())
                gaps.append(np.abs((step.probabilities - step.target).mean(axis=0)).max())
            imbalances.append(f"{np.sqrt((imbalance.root_mean_square**2).mean()):.2f}")
        print(f"| {label} | {' | '.join(imbalances)} | {np.mean(guessed):.1%} | {max(gaps):.3f} |", flush=True)


USUAL = {"stage": factor(3, 0.1), "sex": factor(2, 0.05), "age": {"explains": 0.3}}
WRONG = {"stage": factor(3, 0.1), "marker": {"explains": 0.6, "skew": 2}}
ABSENT = {"stage": factor(3, 0.1), "smoker": factor(2, 0.05, missing=0.2), "age": {"explains": 0.3, "missing": 0.2}}
SITES = {"site": factor(30, 0.3)}
UNEVEN = {"site": factor(30, 0.3, shares=[1 / rank / sum(1 / np.arange(1, 31)) for rank in range(1, 31)])}
ALL = SITES | {"marker": {"explains": 0.3, "skew": 2, "missing": 0.2}, "sex": factor(2, 0.05)}
NUMBERS = {f"x{index}": {"explains": 0.04} for index in range(12)}

CASES = [
    Setting("Minimisation on two factors, and an age", having(THREE, **USUAL), 200),
    Setting("The same, with outcomes and compliance drifting", having(FADING.changed(drift=2), **USUAL), 200),
    Setting("A wrong model: a very skewed marker", having(TWO, **WRONG), 200),
    Setting("20% of covariates missing", having(THREE, **ABSENT), 200),
    Setting("30 sites", having(TWO, **SITES), 200),
    Setting("30 sites, three arms", having(THREE, **SITES), 200),
    Setting("30 sites of very different sizes", having(TWO, **UNEVEN), 200),
    Setting("30 sites, no balance", having(TWO, **SITES), 200, fields={"balance": "none"}),
    Setting("30 sites, Pocock–Simon", having(TWO, **SITES), 200, fields={"balance": "pocock-simon"}),
    Setting("30 sites, Pocock spending", having(TWO, **SITES), 200, {"spending": "pocock"}),
    Setting("30 sites, drift, a wrong model, 20% missing", having(TWO.changed(drift=2), **ALL), 200),
    Setting(
        "The same, three arms, delay and dropout", having(FADING.changed(drift=2), **ALL), 200, delay=20, dropout=0.2
    ),
    Setting("30 sites, which is too many", having(TWO, **ALL), 100),
    Setting("12 numbers, the most allowed", having(TWO, **NUMBERS), 60),
    Setting("5% events", having(RARE_TWO, **USUAL), 300, fields=BINARY),
    Setting("6% compliers", having(weak(2), **USUAL), 200),
]


def _error_and_coverage(scenario, replicates):
    """The plan's error rate, and how often a one-look 95% interval holds the true 0 once every trial is full."""
    size, m = len(replicates), len(scenario.population.arms)
    assignments = Assignments(scenario, joined(arrivals(scenario, 1, replicates)))
    trials = GroupSequentialTrials(scenario, assignments)
    trials.run()
    errors = sum(analysis.verdicts.shown.any(axis=1).sum() for analysis in trials.analyses)

    everyone = np.full(size, scenario.participants)
    assignments.assign_until(everyone, np.full((size, m), 1 / m), np.ones((size, m), bool))
    trials.calendar.enrol_until(everyone)
    fit = trials.estimates.at(np.arange(size), np.full(size, np.inf), scenario.participants)[0].fit
    low, high = (ends[:, : m - 1] for ends in fit.interval(one_look_quantile()))
    return errors / size, ((low <= 0) & (high >= 0)).mean()


def errors():
    print("| Case | Participants | Type I error | Coverage of 95% intervals |\n|---|--:|--:|--:|")
    limit = 0.025 + 2 * math.sqrt(0.025 * 0.975 / REPLICATES)
    for case in CASES:
        trial = design(case.population, case.participants, case.plan, **baseline_fields(case.population), **case.fields)
        scenario = Scenario.of(trial, case.population, delay=case.delay, dropout=case.dropout)
        error, coverage = _error_and_coverage(scenario, range(REPLICATES))
        rate = f"**{error:.4f}**" if error > limit else f"{error:.4f}"
        covered = f"**{coverage:.3f}**" if coverage < 0.94 else f"{coverage:.3f}"
        print(f"| {case.label} | {case.participants} | {rate} | {covered} |", flush=True)


def _explaining(population):
    """With two numbers that explain EXPLAINED of the variance of the outcome under the control treatment."""
    untreated = population.with_effects([0] * (len(population.arms) - 1))
    trial_share, n = 0.5, 400_000
    types, noise, baseline = having(untreated, x={"explains": trial_share}).sample(n, seed=0)
    found = np.corrcoef(untreated.respond(types, noise, 0).outcome, baseline[:, 0])[0, 1] ** 2
    each = {"explains": trial_share * EXPLAINED / found / 2}
    return having(population, x=each, y=each)


def _at_power(population, replicates, *, conventional, adjusted):
    """The largest and the mean size at exactly POWER, between two sizes on either side of it."""

    def figures(size, replicates):
        trial = design(population, size, {"futility": False}, **baseline_fields(population))
        scenario = Scenario.of(conventional_trial(trial) if conventional else trial, population)
        found = simulate([replace(scenario, adjusted=adjusted)], replicates, 1)[0].values
        return np.array([quantile(found["power"].mean()), size, found["stopped_at"].mean()])

    size = first_guess(population, design(population, 1000).plan_rule, POWER, dropout=0)
    size = round(size * (1 - EXPLAINED * adjusted))
    size = round(size * ((2.1 + quantile(POWER)) / (2.1 + figures(size, replicates // 2)[0])) ** 2)
    below, above = (figures(round(size * factor), replicates) for factor in (0.9, 1.1))
    along = (quantile(POWER) - below[0]) / (above[0] - below[0])
    return (below + along * (above - below))[1:]


def sizes():
    print("| Population | Conventional size | Conventional, adjusted | Maximum | Expected |")
    print("|---|--:|--:|--:|--:|")
    rows = []
    for name in SIX:
        at_power = partial(_at_power, _explaining(load_population(name)), 1000)
        usual = at_power(conventional=True, adjusted=False)[0]
        usual_adjusted = at_power(conventional=True, adjusted=True)[0]
        rows.append(np.array([usual_adjusted, *at_power(conventional=False, adjusted=True)]) / usual)
        print(f"| `{name}` | {usual:,.0f} | {' | '.join(f'{ratio:.2f}' for ratio in rows[-1])} |", flush=True)
    print(f"| Geometric mean | | {' | '.join(f'{geometric_mean(column):.3f}' for column in zip(*rows, strict=True))} |")


def speed():
    print("| Arms | Analysis | IV2SLS fit | Ratio (target ≤ 3) |\n|--:|--:|--:|--:|")
    numbers = np.random.default_rng(2).normal(size=(20, analysis_speed.SIZE))
    baseline = tuple(Column(f"x{index}", values) for index, values in enumerate(numbers))
    for m in (2, 3, 5):
        data = replace(analysis_speed.trial(analysis_speed.SIZE, m), baseline=baseline)
        settings = AnalysisSettings.of(Design(id="speed", arms=list(data.arms)))
        settings = replace(settings, adjust_for=tuple(column.name for column in baseline))
        dummies, exogenous = np.eye(m)[:, 1:], np.column_stack([np.ones(analysis_speed.SIZE), *numbers])
        model = IV2SLS(data.outcome, exogenous, dummies[data.received], dummies[data.assigned])
        ours = analysis_speed.seconds(partial(analyze_data, data, settings))
        theirs = analysis_speed.seconds(partial(model.fit, cov_type="robust"))
        print(f"| {m} | {1000 * ours:,.0f} ms | {1000 * theirs:,.0f} ms | {ours / theirs:.2f} |", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (balance, errors, sizes, speed)}
    for name in sys.argv[1:] or parts:
        parts[name]()
        print()
