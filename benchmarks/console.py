"""A coordinator's pages in a trial of 100,000 participants, beside one of 1,000. Prints a Markdown table.

python -m benchmarks.console
"""

import time
from collections import defaultdict
from contextlib import ExitStack
from statistics import median

from benchmarks.large_trial import build_trial
from benchmarks.load import databases
from iabtrial.store.migrate import open_database
from tests.support.console import signed_in
from tests.support.processes import Server
from tests.support.service import admin_http

SMALL, LARGE, ROUNDS = 1000, 100_000, 40
BASE = "/console/trials/t"


def pages(nurse, new):
    return {
        "Enrolment form": lambda: nurse.http.get(f"{BASE}/enrol"),
        "Enter, confirm and see the arm": lambda: nurse.enrol("t", new),
        "Worklist": lambda: nurse.http.get(f"{BASE}/participants"),
        "Everyone, newest first": lambda: nurse.http.get(f"{BASE}/participants?show=all"),
        "Search by the start of an ID": lambda: nurse.http.get(f"{BASE}/participants?search={new}"),
        "Search that finds nobody": lambda: nurse.http.get(f"{BASE}/participants?search=nobody"),
        "One participant": lambda: nurse.http.get(f"{BASE}/participant?id=P500"),
        "Record an outcome": lambda: nurse.record("t", new, treatment="control", outcome="50").response,
    }


def measure(new_database):
    """For each page, its median time in the large trial over that in the small."""
    seconds = defaultdict(lambda: defaultdict(list))
    with ExitStack() as stack:
        nurses = {}
        for size in (SMALL, LARGE):
            build_trial(database := open_database(url := new_database()), "t", size, recorded=0.8, sites=["N", "S"])
            database.close()
            http = stack.enter_context(admin_http(stack.enter_context(Server(url)).url))
            nurses[size] = signed_in(http, "coordinator", "t", "N")
        for turn in range(ROUNDS):
            for size, nurse in nurses.items():
                for name, visit in pages(nurse, f"New-{turn:03}").items():
                    started = time.perf_counter()
                    reply = visit()
                    seconds[name][size].append(time.perf_counter() - started)
                    assert isinstance(reply, str) or reply.status_code == 200, name
    return {name: median(times[LARGE]) / median(times[SMALL]) for name, times in seconds.items()}


if __name__ == "__main__":
    with databases() as makers:
        ratios = {kind: measure(new_database) for kind, new_database in makers.items()}
    print(f"Time at {LARGE:,} participants over time at {SMALL:,}. Target: at most 1.5×.\n")
    print(f"| Page | {' | '.join(ratios)} |\n|---|--:|--:|")
    for name in ratios["SQLite"]:
        print(f"| {name} | {' | '.join(f'{each[name]:.2f}×' for each in ratios.values())} |")
