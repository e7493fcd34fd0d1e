"""Assignment beside a bare route with the same durability, in alternating rounds. Prints a Markdown table.

python -m benchmarks.assign
"""

import itertools
import sys

import numpy as np

from benchmarks.large_trial import build_trial
from benchmarks.load import assignment, databases, outcome, post
from iabtrial.store.migrate import open_database
from tests.support.processes import Server

ROUNDS, REQUESTS = 15, 200
names = (f"N{number}" for number in itertools.count())


def assignments(server, clients):
    return post(server, [assignment("trial", next(names)) for _ in range(REQUESTS)], clients)


def after_outcomes(server):
    """The slowest case: an outcome arrives before every assignment, so the policy is fitted again each time."""
    people = [next(names) for _ in range(REQUESTS)]
    pairs = [
        (assignment("trial", name), outcome("trial", name, 40 + len(name) + n % 9)) for n, name in enumerate(people)
    ]
    seconds = post(server, list(itertools.chain(*pairs)))[0][::2]
    return seconds, sum(seconds)


def summary(rounds):
    """Requests a second, and the 99th percentile in milliseconds."""
    seconds, totals = zip(*rounds, strict=True)
    return REQUESTS / np.median(totals), 1000 * np.percentile(seconds, 99)


def compare(kind, new_database):
    database = open_database(url := new_database())
    build_trial(database, "trial", 1000)
    database.close()
    with Server(url) as ours, Server(new_database(), command=[sys.executable, "-m", "benchmarks.bare_route"]) as bare:
        for server in (ours, bare):
            assignments(server, 32)
        for case, clients in (("1", 1), ("32", 32), ("1, an outcome before each", 1)):
            rounds = [
                (assignments(ours, clients) if case.isdigit() else after_outcomes(ours), assignments(bare, clients))
                for _ in range(ROUNDS)
            ]
            (rate, p99), (bare_rate, bare_p99) = map(summary, zip(*rounds, strict=True))
            figures = f"{rate:.0f} | {bare_rate:.0f} | {rate / bare_rate:.2f}× | {p99:.1f} | {bare_p99:.1f}"
            print(f"| {kind} | {case} | {figures} |", flush=True)


if __name__ == "__main__":
    print("Targets: at least 0.5× the bare route's rate, and with 32 clients a p99 no worse than its.\n")
    print("| Database | Clients | Assign /s | Bare /s | Ratio | Assign p99 ms | Bare p99 ms |\n" + "|---" * 7 + "|")
    with databases() as makers:
        for kind, new_database in makers.items():
            compare(kind, new_database)
