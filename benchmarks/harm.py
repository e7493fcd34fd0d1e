"""How often harm is reported by chance and how soon when it is real, and the type I error rate of a protocol's options.

python -m benchmarks.harm [chance] [real] [options]
"""

import sys
from dataclasses import replace

import numpy as np

from benchmarks.simulated import LOWER, Setting, event_free, finished_trials, means, percent, rates, whole_data
from iabtrial.simulation.engine.batches import simulate
from iabtrial.simulation.engine.estimates import InterimEstimator, MomentSums
from iabtrial.stats.plan.harm import harm_z, raises_alert

REPLICATES = 5000
UPTAKE = ["arm1=0.7"]
SCORE = {"score": {"explains": 0.3}, "stage": {"levels": ["a", "b", "c"], "explains": 0.1}}
ADAPTIVE = {"policy": "2sls-directed", "planned_size": 1000}
ONE_SIDED_LOSS = [
    {"share": 0.6, "takes": ["arm0", "arm1"]},
    {"share": 0.4, "takes": ["arm0", "arm1"], "lost_in": ["arm0"]},
]
NO_EFFECT = [
    Setting("Two arms", means(0, 0, takes=UPTAKE), 600),
    Setting("60 participants", means(0, 0), 60),
    Setting("60 participants, adjusted", means(0, 0).changed(baseline=SCORE), 60),
    Setting("60 participants, 30% events, three arms", rates(0.3, 0.3, 0.3), 60, {}, LOWER),
    Setting("3% events", rates(0.03, 0.03), 600, {}, LOWER),
    Setting("3% events, three arms", rates(0.03, 0.03, 0.03), 600, {}, LOWER),
    Setting("3% events, 1:3", rates(0.03, 0.03), 600, {}, LOWER | {"policy": "permuted-block:ratio=3:1"}),
    Setting("Four arms, drift down by 2 sd", means(0, 0, 0, 0, takes=UPTAKE).changed(drift=-2), 600),
    Setting("Adaptive allocation, drift", means(0, 0, 0).changed(drift=-2), 1000, {}, ADAPTIVE),
    Setting("Adaptive allocation, 5% events", rates(0.05, 0.05), 1000, {}, LOWER | ADAPTIVE),
    Setting("Time to an event", event_free(0.5, 0.5, takes=UPTAKE), 400),
    Setting("Time to an event, 60 participants", event_free(0.5, 0.5), 60),
    Setting("Time to an event, 5% events", event_free(0.95, 0.95), 400),
    Setting("Time to an event, fast recruitment", event_free(0.3, 0.3, recruitment_rate=20), 600),
    Setting("Time to an event, three arms, drift", event_free(0.6, 0.6, 0.6).changed(drift=0.8), 400),
    Setting("Time to an event, 40% of the control arm lost", event_free(0.4, 0.4).changed(types=ONE_SIDED_LOSS), 400),
]
EVENT_CHECKS, PSEUDO_VALUE_CHECKS = 40, 10

HAYBITTLE_PETO = {"spending": "haybittle-peto"}
OPTIONS = [
    Setting("Haybittle–Peto", means(0, 0, takes=UPTAKE), 600, HAYBITTLE_PETO),
    Setting("Haybittle–Peto, five arms, 20 analyses", means(0, 0, 0, 0, 0), 600, HAYBITTLE_PETO | {"looks": 20}),
    Setting("Haybittle–Peto, 5% events", rates(0.05, 0.05), 600, HAYBITTLE_PETO, LOWER),
    Setting("Futility at 20%, ignored", means(0, 0, takes=UPTAKE), 600, {"futility": 0.2}),
    Setting("Meetings at uneven times", means(0, 0), 600, {"looks": [0.07, 0.31, 0.33, 0.5, 0.86, 0.97]}),
]


def first_alerts(trials, planned_size):
    """(R, m − 1) when each treatment first raises the alert, or infinity. It is checked after every outcome."""
    scenario, calendar = trials.scenario, trials.calendar
    everyone = np.arange(len(calendar.enrolled))
    trials.enrol(everyone, scenario.participants)
    last = calendar.last_report(everyone).max()
    estimator = InterimEstimator(scenario, trials.assignments, calendar)
    moments = calendar.reported_at[0] if calendar.is_in_order else np.linspace(0, last, PSEUDO_VALUE_CHECKS + 1)[1:]
    fits = [(at, estimator.at(everyone, np.full(len(everyone), at), scenario.participants).itt) for at in moments]
    if not calendar.is_in_order:
        fits += [(at, events_so_far(trials, at)) for at in np.linspace(0, last, EVENT_CHECKS + 1)[1:]]

    first = np.full((len(everyone), trials.plan.arms - 1), np.inf)
    for at, itt in fits:
        z = harm_z(itt, trials.plan.arms - 1, higher_is_better=trials.plan.higher_is_better, margin=0.0)
        first = np.minimum(first, np.where(raises_alert(itt, z, planned_size), at, np.inf))
    return first


def events_so_far(trials, at):
    """ITT on what has been reported of everyone who has entered. A loss is taken to be reported as it happens."""
    calendar, assignments, scenario = trials.calendar, trials.assignments, trials.scenario
    entered = calendar.entered_by(np.full(len(calendar.enrolled), at))
    has_ended = calendar.entry + calendar.outcome <= at
    values = np.zeros(has_ended.shape)
    for trial, data in enumerate(whole_data(trials)):
        is_in = has_ended[trial]
        status = np.where(is_in, "complete", "pending")
        data = replace(data, outcome=np.where(is_in, data.outcome, np.nan), event=data.event & is_in, status=status)
        values[trial, : entered[trial]] = scenario.kind.so_far(data.first_enrolled(entered[trial])).values
    sums = MomentSums(trials.plan.arms, len(values))
    for part, window, within, target in assignments.in_stages(0, entered):
        arm = assignments.arm[part, window]
        sums.add(part, (arm, arm, values[part, window]), target, within)
    return sums.basis().fit


def watched(setting):
    """(R, m − 1) when each treatment first crossed the boundary, and when it first raised the alert."""
    crossed, alerted = [], []
    for trials in finished_trials(setting.scenario, REPLICATES):
        first = np.full((len(trials.calendar.enrolled), trials.plan.arms - 1), np.inf)
        for analysis in trials.analyses:
            now = np.where(analysis.harmful, analysis.moments[:, None], np.inf)
            first[analysis.trials] = np.minimum(first[analysis.trials], now)
        crossed.append(first)
        alerted.append(first_alerts(trials, setting.design.stopping_rule.planned_size))
    return np.concatenate(crossed), np.concatenate(alerted)


def chance():
    print("| No effect | Boundary, worst treatment | Alert, worst treatment | Alert, any treatment |")
    print("|---|--:|--:|--:|")
    for setting in NO_EFFECT:
        crossed, alerted = map(np.isfinite, watched(setting))
        chances = crossed.mean(axis=0).max(), alerted.mean(axis=0).max(), alerted.any(axis=1).mean()
        print(f"| {setting.label} | {' | '.join(percent(each, REPLICATES) for each in chances)} |", flush=True)


def real():
    for label, takes in (("everyone complies", []), ("70% take the treatment", UPTAKE)):
        crossed, alerted = watched(Setting("", rates(0.3, 0.8, takes=takes), 330, {}, LOWER))
        # Outcome number k is reported at the time k − 1.
        found = [percent((first < 70).mean(), REPLICATES) for first in (crossed, alerted, np.minimum(crossed, alerted))]
        print(f"80% die against 30%, {label}. By 70 outcomes, the boundary, the alert and either: {found}")


def options():
    replicates = 8 * REPLICATES
    for setting in OPTIONS:
        (batch,) = simulate([setting.scenario], replicates, seed=1)
        print(f"{setting.label}: type I error rate {percent(batch.values['type_1_error'].mean(), replicates)}")
    for looks in (1, 10):
        print(f"A meeting called the moment that it would show efficacy, with {looks} planned: {peeking(looks)}")


def peeking(looks, outcomes=200, replicates=200_000):
    """By normal theory, the type I error rate if someone who watched the results could choose the day of a meeting."""
    plan = Setting("", means(0, 0), outcomes, {"looks": looks}).design.plan_rule
    counts = np.arange(1, outcomes + 1)
    earlier = [[each for each in plan.interim_counts if each < count] for count in counts]
    boundaries = [
        plan.boundary(before, count, final=count == outcomes) for before, count in zip(earlier, counts, strict=True)
    ]
    z = np.random.default_rng(1).standard_normal((replicates, outcomes)).cumsum(axis=1) / np.sqrt(counts)
    return percent((z > boundaries).any(axis=1).mean(), replicates)


if __name__ == "__main__":
    for name in sys.argv[1:] or ["chance", "real", "options"]:
        {"chance": chance, "real": real, "options": options}[name]()
