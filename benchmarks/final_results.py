"""The coverage and bias of a group-sequential trial's final result.

python -m benchmarks.final_results [REPLICATES] [WORD...]

The simulator assigns, and each trial's data then go through the service's own analyses. It stops as soon as one advises
it, for efficacy, futility or harm, and everyone enrolled by then is followed up.
"""

import sys
from dataclasses import replace

import numpy as np

from benchmarks.simulated import LOWER, Setting, event_free, finished_trials, means, percent, rates, whole_data
from iabtrial.results.final import conclusion, present_fit
from iabtrial.results.interim_analyses import scheduled_analysis
from iabtrial.results.settings import AnalysisSettings
from iabtrial.simulation.populations import load_population

UPTAKE = ["arm1=0.7"]
FIVE = {"looks": 5}
CASES = [
    Setting("Two arms, the design's effect", means(0, 0.4, takes=UPTAKE), 430),
    Setting("Two arms, late outcomes", load_population("two-arm"), 800, FIVE, delay=250, dropout=0.1),
    Setting("Two arms, twice the effect, late", means(0, 0.8, takes=UPTAKE), 430, FIVE, delay=100),
    Setting("Two arms, no effect, no futility", means(0, 0, takes=UPTAKE), 430, FIVE | {"futility": False}, delay=50),
    Setting("Two arms, yes/no, late", rates(0.3, 0.17, takes=["arm1=0.8"]), 550, FIVE, LOWER, delay=150),
    Setting("Two arms, 20% uptake", means(0, 1, takes=["arm1=0.2"]), 600, FIVE, delay=100),
    Setting("Two arms, non-inferiority", means(0, 0, takes=UPTAKE), 430, FIVE | {"margin": -0.4}, delay=100),
    Setting("Two arms, 60 participants", means(0, 0.8), 60, FIVE, delay=10),
    Setting("Two arms, time to an event", event_free(0.5, 0.7, takes=["arm1=0.85"]), 360, FIVE),
    Setting("Three arms, refusal, late", load_population("refused"), 1400, FIVE, delay=300),
    Setting("Three arms, equal effects, late", means(0, 0.4, 0.4, takes=UPTAKE), 500, FIVE, delay=100),
    Setting("Four arms, crossover, late", load_population("crossover"), 1500, FIVE, delay=300),
]


def final_result(trials, trial, data, settings):
    plan, looks = settings.plan, []
    for analysis in trials.analyses:
        (places,) = np.nonzero(analysis.trials == trial)
        if not len(places):
            continue
        enrolled, moment, size = (each[places[0]] for each in (analysis.enrolled, analysis.moments, analysis.outcomes))
        known = replace(data, outcome=np.where(trials.calendar.reported_at[trial] <= moment, data.outcome, np.nan))
        earlier, final = [look.outcomes for look in looks], analysis.number == len(plan.interim_counts)
        look = scheduled_analysis(
            known.first_enrolled(enrolled), settings, plan, earlier=earlier, final=final, cohort=size
        )
        looks.append(look)
        is_full = enrolled == plan.size
        if look.decision == "efficacy" or final or (look.decision == "futility" and not is_full):
            break
        if len(look.harmful) == plan.arms - 1 and not is_full:
            earlier = [look.outcomes for look in looks]
            looks.append(scheduled_analysis(data.first_enrolled(enrolled), settings, plan, earlier=earlier, final=True))
            break
    locked = replace(settings, looks=tuple(looks), status="locked")
    return conclusion(plan, present_fit(data.first_enrolled(enrolled), locked), locked).result


def covers(estimate, truth):
    low, high = estimate.interval
    return (low is None or low <= truth) and (high is None or truth <= high)


def measure(setting, replicates):
    scenario, settings = setting.scenario, AnalysisSettings.of(setting.design)
    population = scenario.population
    truths = {"effect": population.contrasts, "itt": population.itt_means[1:] - population.itt_means[0]}
    results = [
        final_result(trials, trial, data, settings)
        for trials in finished_trials(scenario, replicates)
        for trial, data in enumerate(whole_data(trials))
    ]
    cells = []
    for name, truth in truths.items():
        estimates = [[getattr(contrast, name) for contrast in result.contrasts] for result in results]
        covered = np.array([list(map(covers, row, truth)) for row in estimates])
        cells += [percent(covered.mean(axis=0).min(), replicates), f"{covered.all(axis=1).mean():.2%}"]
    best = int(np.abs(truths["effect"]).argmax())
    too_high = np.mean([result.contrasts[best].estimate > truths["effect"][best] for result in results])
    repeated = np.mean([result.contrasts[best].method == "repeated" for result in results])
    changed = np.mean([not result.agrees for result in results])
    print(f"| {setting.label} | {' | '.join(cells)} | {too_high:.1%} | {repeated:.1%} | {changed:.1%} |", flush=True)


if __name__ == "__main__":
    count, *words = sys.argv[1:] or ["4000"]
    print("| Case | Effect, worst | Together | ITT, worst | Together | Estimate too high | Repeated | Changed |")
    print("|---|--:|--:|--:|--:|--:|--:|--:|")
    for case in CASES:
        if not words or any(word in case.label for word in words):
            measure(case, int(count))
