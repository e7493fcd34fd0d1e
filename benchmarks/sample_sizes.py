"""Sample sizes: the power of those that are computed, the spread of those that are searched for, and their speed.

python -m benchmarks.sample_sizes [computed] [searched] [speed]
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.simulated import LOWER, Setting, event_free, means, percent, rates
from iabtrial.simulation.engine.batches import simulate
from iabtrial.simulation.populations import load_population
from iabtrial.simulation.study.sample_size import compute, first_guess
from tests.release.test_old_client import extract_release

REPLICATES = 20_000
TWO_TO_ONE = {"policy": "permuted-block:ratio=1:2"}
ONE_LOOK = {"looks": 1, "futility": False}
SCORE = {"score": {"explains": 0.3}, "age": {"explains": 0.1, "missing": 0.1}, "stage": {"levels": ["a", "b", "c"]}}
SITES = {"site": {"levels": [f"site {number}" for number in range(20)], "explains": 0.1}}
KNEE = means(65, 73, sd=19, takes=["arm0=0.85"])

COMPUTED = [
    (0.9, Setting("ITT, with crossover, dropout and delay", KNEE, 1, {"estimand": "itt"}, delay=150, dropout=0.15)),
    (0.8, Setting("70% uptake", means(0, 0.4, takes=["arm1=0.7"]), 1)),
    (0.8, Setting("Never-takers and always-takers who differ", load_population("two-arm"), 1)),
    (0.8, Setting("An effect of 0.8 sd", means(0, 0.8), 1)),
    (0.9, Setting("An effect of 1.2 sd", means(0, 1.2), 1, {"looks": 3})),
    (0.8, Setting("30% uptake of a large effect", means(0, 2, takes=["arm1=0.3"]), 1)),
    (0.9, Setting("2:1, in blocks", means(0, 0.5), 1, {"looks": 5}, TWO_TO_ONE)),
    (0.8, Setting("Drift of 2 sd", means(0, 0.4).changed(drift=2), 1)),
    (0.8, Setting("Adjusted for three columns", means(0, 0.45).changed(baseline=SCORE), 1, dropout=0.1)),
    (0.8, Setting("20 sites of 11 people", means(0, 0.38).changed(baseline=SITES), 1)),
    (0.8, Setting("20 sites of 8 people", means(0, 0.45).changed(baseline=SITES), 1)),
    (0.8, Setting("Non-inferiority", means(0, 0, takes=["arm1=0.8"]), 1, {"margin": -0.4})),
    (
        0.8,
        Setting("Haybittle–Peto, futility at 20%", means(0, 0.4), 1, {"spending": "haybittle-peto", "futility": 0.2}),
    ),
    (0.8, Setting("Pocock, 10% dropout", means(0, 0.4), 1, {"spending": "pocock"}, dropout=0.1)),
    (0.9, Setting("30% against 20%", rates(0.3, 0.2), 1, {}, LOWER)),
    (0.8, Setting("60% against 30%", rates(0.6, 0.3), 1, {}, LOWER)),
    (0.8, Setting("5% against 1.5%", rates(0.05, 0.015, takes=["arm1=0.9"]), 1, {}, LOWER)),
    (0.8, Setting("25% against 40%, at 2:1", rates(0.25, 0.4), 1, {"looks": 3}, TWO_TO_ONE)),
    (0.8, Setting("10% in both arms, with a margin", rates(0.1, 0.1), 1, {"margin": -0.08}, LOWER)),
    (0.8, Setting("30% against 15%, one analysis", rates(0.3, 0.15), 1, ONE_LOOK, LOWER)),
    (0.8, Setting("Restricted mean", event_free(0.5, 0.7, takes=["arm1=0.85"]), 1, {"looks": 4})),
    (0.8, Setting("Share event-free", event_free(0.5, 0.7, measure="event_free", lost=0.25), 1, {"looks": 4})),
]
SEARCHED = [
    "--rate a=0.3 --rate b=0.25 --rate c=0.15 --lower-is-better",
    "--mean a=0 --mean b=0.3 --mean c=0.45 --mean d=0.5 --sd 1 --takes d=0.8 --target-power 0.7",
]
TIMED = [
    "--mean rehab=65 --mean surgery=73 --sd 19 --takes rehab=0.85 --dropout 0.15 --estimand itt --delay 150 "
    "--target-power 0.9",
    "--mean control=50 --mean drug=54 --sd 10",
    "--rate usual=0.3 --rate new=0.2 --lower-is-better",
]


def computed():
    print("| Case | Target | Large-sample size | Size | Computed power | Simulated power |")
    print("|---|--:|--:|--:|--:|--:|")
    for target, setting in COMPUTED:
        scenario = setting._replace(participants=1000).scenario
        found = compute(scenario, target, first_guess(scenario.population, scenario.plan, target, setting.dropout))
        if found is None:
            print(f"| {setting.label} | {target:.0%} | | Left to the search | | |")
            continue
        (batch,) = simulate([setting._replace(participants=found.participants).scenario], REPLICATES, seed=1)
        simulated = percent(batch.values["power"].mean(), REPLICATES)
        figures = f"{found.large_sample:,.1f} | {found.participants:,} | {found.power.mean:.2%} | {simulated}"
        print(f"| {setting.label} | {target:.0%} | {figures} |", flush=True)


def design(arguments, variables=None):
    command = [sys.executable, "-m", "iabtrial", "design", "--json", *arguments.split()]
    return json.loads(
        subprocess.run(command, env=os.environ | (variables or {}), capture_output=True, check=True).stdout
    )


def searched():
    for arguments in SEARCHED:
        studies = [design(f"{arguments} --seed {seed}") for seed in range(1, 6)]
        for place in (0, -1):
            found = [study["results"][place]["sample_size"] for study in studies]
            sizes = [each["participants"] for each in found]
            if None in sizes:
                print(f"{arguments}: {sizes}, where None is beyond the search's limit", flush=True)
                continue
            spread = f"the largest is {max(sizes) / min(sizes) - 1:.1%} above the smallest"
            print(f"{arguments}: {sizes}, with a standard error of {found[0]['se']:.1f}; {spread}", flush=True)


def cpu_seconds(arguments, variables=None):
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    design(arguments, variables)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def speed():
    with tempfile.TemporaryDirectory() as folder:
        extract_release(Path(folder), "8a46a8a")
        released = {"PYTHONPATH": str(Path(folder) / "service")}
        for arguments in TIMED:
            pairs = [(cpu_seconds(arguments), cpu_seconds(arguments, released)) for _ in range(3)]
            ours, theirs = map(min, zip(*pairs, strict=True))
            print(f"{arguments}: {ours:.1f} s against {theirs:.1f} s, or {ours / theirs:.2f}×", flush=True)


if __name__ == "__main__":
    for name in sys.argv[1:] or ["computed", "searched", "speed"]:
        {"computed": computed, "searched": searched, "speed": speed}[name]()
