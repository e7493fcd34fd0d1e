"""Design studies beside MABWiser's UCB1 loop on one core, then with two workers and with 100,000 replicates.

python -m benchmarks.design_speed
"""

import os
import subprocess
import time
from dataclasses import replace
from statistics import median

from mabwiser.mab import MAB, LearningPolicy

from iabtrial.domain.design.spec import Design
from iabtrial.simulation.engine.batches import simulate
from iabtrial.simulation.engine.scenario import Scenario
from iabtrial.simulation.populations import load_population
from iabtrial.simulation.study.candidates import Candidate
from iabtrial.simulation.study.results import open_ended_result
from tests.support.processes import COMMAND

POPULATION = load_population("kallus-2")
PARTICIPANTS, REPLICATES, ROUNDS = 2000, 1000, 3
CASES = [
    ("ucb-itt", 1, False, 100),
    ("2sls-epsilon-decay", 1, False, 20),
    ("2sls-fixed-schedule", 1, False, 20),
    ("2sls-adaptive", 1, False, 20),
    ("2sls-directed", 20, True, 25),
]
"""The policy, `update_every`, whether the analysis runs too, and the target."""


def mabwiser(replicates=3, clock=time.perf_counter):
    """Participants a second. Outcomes are made beforehand, so only predict and partial_fit are timed."""
    arms = list(range(len(POPULATION.arms)))
    types, noise, _ = POPULATION.sample(PARTICIPANTS, seed=1)
    outcomes = [POPULATION.respond(types, noise, arm).outcome.tolist() for arm in arms]
    started = clock()
    for _ in range(replicates):
        bandit = MAB(arms, LearningPolicy.UCB1())
        bandit.fit(arms, [outcomes[arm][arm] for arm in arms])
        for t in range(len(arms), PARTICIPANTS):
            arm = bandit.predict()
            bandit.partial_fit([arm], [outcomes[arm][t]])
    return replicates * PARTICIPANTS / (clock() - started)


def ours(policy, update_every, analysed):
    arms = list(POPULATION.arms)
    design = Design(id="speed", arms=arms, policy=policy, update_every=update_every, max_participants=PARTICIPANTS)
    stopping = design.stopping_rule if analysed else None
    scenario = replace(Scenario.of(design, POPULATION), stopping=stopping)
    started = time.perf_counter()
    open_ended_result(Candidate(design, policy), scenario, simulate([scenario], REPLICATES, seed=1)[0])
    return REPLICATES * PARTICIPANTS / (time.perf_counter() - started)


def command(*options):
    """The seconds and peak MB of `iabtrial design`, start-up included."""
    started = time.perf_counter()
    arguments = [*COMMAND, "design", "--population", "kallus-2", "--json", *map(str, options)]
    _, status, usage = os.wait4(subprocess.Popen(arguments, stdout=subprocess.DEVNULL).pid, 0)
    assert status == 0
    return time.perf_counter() - started, usage.ru_maxrss / 1000


if __name__ == "__main__":
    print("| Policy | Participants /s | MABWiser /s | Ratio | Target |\n|---|--:|--:|--:|--:|")
    for policy, update_every, analysed, target in CASES:
        rate, theirs = map(
            median, zip(*[(ours(policy, update_every, analysed), mabwiser()) for _ in range(ROUNDS)], strict=True)
        )
        label = f"`{policy}`" + f", updated every {update_every}, with the analysis" * analysed
        print(f"| {label} | {rate:,.0f} | {theirs:,.0f} | {rate / theirs:.0f}× | {target}× |", flush=True)
    print("\nTwo workers against one, start-up included. Target: 1.7×.")
    for every in (1, 20):
        study = ("--participants", PARTICIPANTS, "--replicates", REPLICATES, "--update-every", every, "--workers")
        one, two = map(
            median, zip(*[(command(*study, 1)[0], command(*study, 2)[0]) for _ in range(ROUNDS)], strict=True)
        )
        print(f"Updated every {every}: {one:.1f} s and {two:.1f} s, {one / two:.2f}×.", flush=True)
    seconds, memory = command("--participants", 100, "--replicates", 100_000, "--update-every", 20)
    print(f"100,000 replicates of 100 participants: {memory:.0f} MB (target under 1,000), in {seconds:.0f} s.")
