"""A trial of 100,000 participants beside smaller ones: assign, outcome, export and verify. Prints Markdown tables.

python -m benchmarks.scale
"""

import os
import subprocess
import time
from pathlib import Path

import httpx
import numpy as np

from benchmarks.large_trial import build_trial
from benchmarks.load import assignment, databases, outcome, post
from iabtrial.store.migrate import open_database
from tests.support.processes import ADMIN_TOKEN, COMMAND, Server, environment
from tests.support.service import bearer

SMALL, MIDDLE, LARGE = 1000, 20_000, 100_000
ROUNDS, PAIRS = 10, 30


def write_ratios(small, large):
    """The mean time of an assignment and of an outcome in the large trial, over that in the small."""
    seconds = {small: [], large: []}
    for turn in range(ROUNDS + 1):
        for server, rounds in seconds.items():
            names = [f"N{turn}-{n}" for n in range(PAIRS)]
            requests = [each for name in names for each in (assignment("t", name), outcome("t", name, 40 + turn))]
            rounds.append(np.reshape(post(server, requests)[0], (-1, 2)).mean(0))
    return np.median(seconds[large][1:], 0) / np.median(seconds[small][1:], 0)


def export(url):
    """Seconds, and the peak memory of a new server in MB."""
    with Server(url) as server:
        started = time.perf_counter()
        httpx.get(f"{server.url}/trials/t/export", headers=bearer(ADMIN_TOKEN), timeout=300).raise_for_status()
        seconds = time.perf_counter() - started
        return seconds, peak_memory(server.process)


def verify(url):
    started, peak = time.perf_counter(), 0.0
    command = [*COMMAND, "verify", "t"]
    with subprocess.Popen(command, env=environment(database_url=url), stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            peak = max(peak, peak_memory(process))
            time.sleep(0.02)
    assert process.returncode == os.EX_OK
    return time.perf_counter() - started, peak


def peak_memory(process):
    """In MB, from Linux's high-water mark. Zero once the process has ended."""
    status = Path(f"/proc/{process.pid}/status").read_text().partition("VmHWM:")[2]
    return int(status.split()[0]) / 1000 if status else 0.0


def measure(kind, new_database):
    urls = {size: new_database() for size in (SMALL, MIDDLE, LARGE)}
    for size, url in urls.items():
        build_trial(database := open_database(url), "t", size)
        database.close()
    with Server(urls[SMALL]) as small, Server(urls[LARGE]) as large:
        figures = [f"{ratio:.2f}×" for ratio in write_ratios(small, large)]
    for job in (export, verify):
        (middle, _), (seconds, memory) = job(urls[MIDDLE]), job(urls[LARGE])
        figures.append(f"{seconds:.1f} s, {seconds / LARGE / (middle / MIDDLE):.2f}×, {memory:.0f} MB")
    print(f"| {kind} | {' | '.join(figures)} |", flush=True)


if __name__ == "__main__":
    print(f"Assign and outcome: time at {LARGE:,} over time at {SMALL:,}. Target: at most 1.2×.")
    print(f"Export and verify: time, time a row over that at {MIDDLE:,} (linear is 1×), memory (under 300 MB).\n")
    print("| Database | Assign | Outcome | Export | Verify |\n" + "|---" * 5 + "|")
    with databases() as makers:
        for kind, new_database in makers.items():
            measure(kind, new_database)
