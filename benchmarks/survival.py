"""Time to an event: a plan's error rate, coverage and power under adaptation, and the speed of pseudo-values.

python -m benchmarks.survival [REPLICATES [CASE...]]
"""

import sys
import time

import numpy as np
from lifelines import KaplanMeierFitter

from iabtrial.domain.design.spec import Design
from iabtrial.results.estimates import fit_all
from iabtrial.results.sample import for_estimator, sample_of
from iabtrial.results.settings import AnalysisSettings
from iabtrial.simulation.engine.batches import simulate
from iabtrial.simulation.engine.scenario import Scenario
from iabtrial.simulation.populations.event_times import EventPopulation
from iabtrial.simulation.study.document import SimulatedMean
from iabtrial.stats.data import TrialData
from iabtrial.stats.inference import one_look_quantile
from iabtrial.stats.survival import Horizon, pseudo_values
from iabtrial.values import parse

ARMS = ["control", "a", "b"]
CONTROL = [0.75, 0.55]
BETTER = [0.86, 0.72]
EARLY_HARM = [0.70, 0.66]
"""It crosses the control's curve."""


def population(curves, *, drift=0.8, **follow_up):
    """70% comply. The rest take the control, and are at higher risk."""
    arms = ARMS[: len(curves)]
    types = [{"share": 0.7, "takes": arms, "risk": -0.15}, {"share": 0.3, "takes": arms[:1] * len(arms), "risk": 0.35}]
    usual = {"horizon": 365, "recruitment_rate": 0.6, "lost": 0.2, "report_delay": 30}
    document = {"arms": arms, "event_free": curves, "drift": drift, "types": types, "follow_up": usual | follow_up}
    return EventPopulation("case", document)


def level_with_control(early):
    """A curve that passes through this share half-way, and has the control's restricted mean, or a hair less."""
    low, high = 0.01, early
    for _ in range(60):
        middle = (low + high) / 2
        if population([CONTROL, [early, middle]], drift=0).contrasts[0] < 0:
            low = middle
        else:
            high = middle
    return [early, low]


def at_the_margin(margin, **follow_up):
    """Everyone complies, and the treatment is worse by the margin, or a hair more."""
    people = population([[0.95]] * 2, recruitment_rate=0.2, **follow_up)
    return people.changed(types=[{"share": 1, "takes": people.arms}]).with_effects([margin])


def cases():
    """Each has a population, a size and the plan's fields."""
    crossing = [CONTROL, level_with_control(0.70), level_with_control(0.80)]
    same_at_the_horizon = [CONTROL, [0.62, 0.55], [0.9, 0.55]]
    late = {"report_delay": 120, "lost_are_marked": False}
    return {
        "null": (population([CONTROL] * 3), 900, {}),
        "crossing-null": (population(crossing), 900, {}),
        "crossing-null-falling-risk": (population(crossing, drift=-0.8), 900, {}),
        "crossing-null-event-free": (population(same_at_the_horizon, measure="event_free"), 900, {}),
        "crossing-null-late-unmarked": (population(crossing, **late), 900, {}),
        "crossing-null-two-arms": (population(crossing[:2]), 900, {}),
        "crossing-null-two-arms-late": (population(crossing[:2], **late), 900, {}),
        "harmful-arm-dropped": (population([CONTROL, [0.6, 0.4], crossing[1]]), 900, {"drop_arms": True}),
        "null-90-participants": (population([CONTROL] * 3, recruitment_rate=0.06), 90, {}),
        "null-5%-events": (population([[0.95]] * 3), 900, {}),
        "non-inferiority-5%-events": (at_the_margin(-0.05, measure="event_free"), 300, {"margin": -0.05}),
        "non-inferiority-5%-events-mean": (at_the_margin(-10), 300, {"margin": -10}),
        "one-works": (population([CONTROL, EARLY_HARM, BETTER]), 1500, {}),
        "one-works-event-free": (population([CONTROL, [0.62, 0.55], BETTER], measure="event_free"), 1200, {}),
        "one-works-late-unmarked": (population([CONTROL, EARLY_HARM, BETTER], **late), 1500, {}),
    }


def percent(values):
    figure = SimulatedMean.of(values)
    return f"{100 * figure.mean:.2f} ± {100 * figure.se:.2f}"


def operating_characteristics(replicates, names):
    print("| Case | Size | Error, % | Repeated CI covers, % | 95% CI covers, % | Power, % | Expected size |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for name, (people, size, plan) in cases().items():
        if names and name not in names:
            continue
        fields = {"id": "case", "arms": people.arms, "max_participants": size, "outcome": people.outcome}
        planned = parse(Design, fields | {"plan": plan})
        # With next to no error to spend early, every trial adapts to the end, where the interval is a lone look's.
        spend_late = {"alpha": 0.025 * (len(people.arms) - 1), "spending": "power:rho=20"}
        to_the_end = parse(Design, fields | {"plan": plan | spend_late | {"futility": False, "drop_arms": False}})
        together = [Scenario.of(design, people) for design in (planned, to_the_end)]
        values, at_the_end = (each.values for each in simulate(together, replicates, seed=1, together=True))
        worst = min(values["coverage"].T, key=np.mean), min(at_the_end["coverage"].T, key=np.mean)
        figures = [values["type_1_error"], *worst, values["power"]]
        cells = [name, f"{size:,}", *map(percent, figures), f"{values['stopped_at'].mean():,.0f}"]
        print(f"| {' | '.join(cells)} |", flush=True)


def under_way(replicates):
    """The analysis of everyone's follow-up so far, as the last participant enters, after the ratio has swung hard."""
    n, ratios = 900, np.array([[1 / 3, 1 / 3, 1 / 3], [0.45, 0.1, 0.45], [0.45, 0.45, 0.1]])
    people = population([CONTROL, EARLY_HARM, BETTER], recruitment_rate=1.2)
    target = ratios.repeat(n // 3, axis=0)
    followed_for = people.entry(n)[::-1]
    settings = AnalysisSettings.of(Design(id="case", arms=ARMS, outcome=people.outcome))
    covered = {"is up to date": [], "is reported only at the horizon": []}
    for seed in range(replicates):
        random = np.random.default_rng(seed)
        arm = (random.random((n, 1)) > target.cumsum(axis=1)[:, :-1]).sum(axis=1)
        types = people.sample(n, replicates + seed).types
        course = people.respond(types, people.draw_noise(types, random.random((3, n)), np.arange(n) + 0.5, n), arm)
        event = course.event & (course.outcome <= followed_for)
        up_to_date = np.minimum(course.outcome, followed_for)
        late = np.where(course.reported_after <= followed_for, course.outcome, np.nan)
        for name, time_so_far in zip(covered, (up_to_date, late), strict=True):
            data = TrialData(people.arms, arm, course.treatment, time_so_far, target, event=event)
            fit = fit_all(sample_of(for_estimator(data, settings), settings)).effect
            low, high = (ends[0, :2] for ends in fit.interval(one_look_quantile()))
            covered[name].append((low <= people.contrasts) & (people.contrasts <= high))
    for name, marks in covered.items():
        worst = min(np.array(marks, float).T, key=np.mean)
        print(f"Under way, when event-free follow-up {name}: 95% intervals cover {percent(worst)}%", flush=True)


def quickest(work):
    seconds = []
    for _ in range(5):
        start = time.process_time()
        work()
        seconds.append(time.process_time() - start)
    return min(seconds)


def speed(n=100_000):
    event_at, lost_at = np.random.default_rng(1).exponential(500, (2, n))
    for label, rounded in (("distinct times", np.asarray), ("whole days", np.floor)):
        times, event = rounded(np.minimum(event_at, lost_at)), event_at < lost_at
        ours = quickest(lambda times=times, event=event: pseudo_values(times, event, Horizon(365)))
        theirs = quickest(lambda times=times, event=event: KaplanMeierFitter().fit(times, event))
        print(f"{n:,} pseudo-values, {label}: {1000 * ours:.1f} ms, {ours / theirs:.2f}× lifelines' fit")


if __name__ == "__main__":
    count, chosen = int(sys.argv[1]) if sys.argv[1:] else 4000, sys.argv[2:]
    if not chosen:
        speed()
    if not chosen or "under-way" in chosen:
        under_way(count)
    operating_characteristics(count, chosen)
