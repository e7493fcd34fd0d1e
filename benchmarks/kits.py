"""Assignment with 100,000 kits beside an open-label trial, in alternating rounds. Prints a Markdown table.

python -m benchmarks.kits [failures]
"""

import itertools
import sys
import time
from pathlib import Path

import numpy as np

from benchmarks.load import databases, post
from iabtrial.client import Client
from tests.support.blinded import kit_list
from tests.support.processes import ADMIN_TOKEN, Server
from tests.support.stock_out import run_stock_out

ARMS = ["control", "low", "high"]
KITS, ROUNDS, REQUESTS = 100_002, 11, 96
names = (f"N{number}" for number in itertools.count())


def cpu_seconds(server):
    """Of the service's process, to the nanosecond. PostgreSQL's own is not in it."""
    tasks = Path(f"/proc/{server.process.pid}/task").iterdir()
    return sum(int((task / "schedstat").read_text().split()[0]) for task in tasks) / 1e9


def one_round(server, trial, clients):
    requests = [(f"/trials/{trial}/assign", {"participant_id": next(names), "site": "North"}) for _ in range(REQUESTS)]
    before = cpu_seconds(server)
    _, seconds = post(server, requests, clients)
    return seconds, cpu_seconds(server) - before


def compare(kind, url):
    with Server(url) as server, Client(server.url, ADMIN_TOKEN) as client:
        client.create_trial({"id": "open", "arms": ARMS})
        client.create_trial({"id": "blind", "arms": ARMS, "blinding": "double"})
        kits, started = kit_list(KITS // 3, ARMS, ["North"], expires="2099-01-01"), time.perf_counter()
        for half in (kits[::2], kits[1::2]):
            client.load_kits("blind", half)
        loading = time.perf_counter() - started
        for clients in (1, 32):
            rounds = [[one_round(server, trial, clients) for trial in ("open", "blind")] for _ in range(ROUNDS + 1)]
            plain, blind = np.array(rounds[1:]).transpose(1, 0, 2)
            (plain_ms, _), (blind_ms, _) = (1000 * np.median(each, axis=0) / REQUESTS for each in (plain, blind))
            ratio, cpu_ratio = np.median(blind / plain, axis=0)
            figures = f"{plain_ms:.2f} | {blind_ms:.2f} | {ratio:.2f}× | {cpu_ratio:.2f}× | {loading:.0f}"
            print(f"| {kind} | {clients} | {figures} |", flush=True)


if __name__ == "__main__":
    with databases() as makers:
        if sys.argv[1:] == ["failures"]:
            for kind, new_database in makers.items():
                assigned, dispensed = run_stock_out(new_database(), replicas=3, clients=32, per_arm=600, kills=6)
                print(f"{kind}: {assigned} assigned and {dispensed} kits dispensed. None was doubled or lost.")
        else:
            print("Target: at most 1.3× the open-label time.\n")
            print("| Database | Clients | Open ms | Blinded ms | Ratio | CPU ratio | Loading s |\n" + "|---" * 7 + "|")
            for kind, new_database in makers.items():
                compare(kind, new_database())
