"""A planned look in trials of 20,000 and 100,000, while sites go on assigning. Prints a Markdown table.

python -m benchmarks.looks
"""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

from benchmarks.large_trial import build_trial
from benchmarks.load import databases
from iabtrial.store.migrate import open_database
from tests.support.processes import Server
from tests.support.service import admin_http

MIDDLE, LARGE = 20_000, 100_000
LOOKS = 3
SITES = 4
MOST_ASSIGNMENTS = 2000


def assign_until(url, site, started, done):
    """The status and seconds of each assignment. None is repeated."""
    replies = []
    with admin_http(url) as http:
        while not done.is_set() and len(replies) < MOST_ASSIGNMENTS:
            reply = http.post("/trials/t/assign", json={"participant_id": f"S{site}-{len(replies)}"})
            replies.append((reply.status_code, reply.elapsed.total_seconds()))
            started.set()
    return replies


def look_seconds(http, name):
    """The time of the outcome that brings a look."""
    http.post("/trials/t/assign", json={"participant_id": name}).raise_for_status()
    started = time.perf_counter()
    body = {"trial_id": "t", "participant_id": name, "treatment": "low", "outcome": 50}
    http.post("/outcome", json=body).raise_for_status()
    return time.perf_counter() - started


def measure(url, size):
    """The median time of a look, and every assignment that was made meanwhile."""
    # Each further outcome brings a look, and the margin keeps the trial from stopping.
    fractions = [(size + look) / (2 * size) for look in range(1, LOOKS + 1)]
    plan = {"looks": fractions, "margin": 100, "futility": False}
    database = open_database(url)
    build_trial(database, "t", size, max_participants=2 * size, plan=plan)
    database.close()

    started, done = threading.Event(), threading.Event()
    with Server(url) as server, admin_http(server.url) as http, ThreadPoolExecutor(SITES) as pool:
        sites = [pool.submit(assign_until, server.url, site, started, done) for site in range(SITES)]
        try:
            started.wait(30)
            seconds = sorted(look_seconds(http, f"L{look}") for look in range(LOOKS))
        finally:
            done.set()
        replies = [reply for site in sites for reply in site.result()]
        assert len(http.get("/trials/t/audit", params={"kind": "look_taken"}).json()["items"]) == LOOKS
    return seconds[LOOKS // 2], replies


if __name__ == "__main__":
    print(f"Targets: no assignment fails, and the time a row at {LARGE:,} is about that at {MIDDLE:,}.\n")
    print("| Database | Look | Time a row, over the smaller trial's | Assignments failed | Longest wait |")
    print("|---" * 5 + "|")
    with databases() as makers:
        for kind, new_database in makers.items():
            middle, _ = measure(new_database(), MIDDLE)
            large, replies = measure(new_database(), LARGE)
            failed = sum(status != 201 for status, _ in replies)
            longest = max(seconds for _, seconds in replies)
            ratio = large / LARGE / (middle / MIDDLE)
            print(
                f"| {kind} | {large:.2f} s | {ratio:.2f}× | {failed} of {len(replies)} | {longest:.2f} s |", flush=True
            )
