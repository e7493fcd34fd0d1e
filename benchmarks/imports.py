"""A CSV import beside single `POST /outcome` calls, and the CSV export, against a real server. Linux only.

python -m benchmarks.imports [--postgres]
"""

import argparse
import os
import random
import re
import sys
import tempfile
import time
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from benchmarks.large_trial import ARMS, build_trial
from iabtrial.client import Client
from iabtrial.store.migrate import open_database
from tests.support.postgres import Postgres
from tests.support.processes import ADMIN_TOKEN, Server

SMALL, LARGE, SINGLES = 25_000, 100_000, 1000


@dataclass
class Cost:
    seconds: float = 0
    """On the client's clock, for each row."""
    cpu: float = 0
    """The server's CPU seconds for each row."""
    megabytes: float = 0
    """The server's peak resident memory."""


@contextmanager
def measured(database_url, count):
    """A new server for each measurement, so that its peak memory belongs to that one alone."""
    with Server(database_url) as server, Client(server.url, ADMIN_TOKEN, timeout=600) as client:
        process, cost = Path(f"/proc/{server.process.pid}"), Cost()

        def cpu():
            return sum(map(int, (process / "stat").read_text().rpartition(")")[2].split()[11:13]))

        client.record("singles", "P0", outcome=1)  # The first request loads code.
        ticks, start = cpu(), time.perf_counter()
        yield client, cost
        cost.seconds = (time.perf_counter() - start) / count
        cost.cpu = (cpu() - ticks) / os.sysconf("SC_CLK_TCK") / count
        cost.megabytes = int(re.search(r"VmHWM:\s*(\d+)", (process / "status").read_text())[1]) * 1024 / 1e6


def rows(count):
    numbers = random.Random(count)
    return [(f"P{n}", numbers.choice(ARMS), round(numbers.gauss(50, 10), 2)) for n in range(count)]


def measure(database_url):
    with closing(open_database(database_url)) as database:
        for trial, size in (("singles", SINGLES + 1), (str(SMALL), SMALL), (str(LARGE), LARGE)):
            build_trial(database, trial, size, recorded=0)
    with measured(database_url, SINGLES) as (client, single):
        for participant, treatment, outcome in rows(SINGLES + 1)[1:]:
            client.record("singles", participant, treatment=treatment, outcome=outcome)
    imports, exports = {}, {}
    for size in (SMALL, LARGE):
        values = rows(size)
        data = "\n".join(["participant_id,received,outcome", *(",".join(map(str, row)) for row in values)]).encode()
        with measured(database_url, size) as (client, imports[size]):
            client.import_file(str(size), data)
        with measured(database_url, size) as (client, exports[size]):
            export = client.export(str(size))
        cells = (line.split(",") for line in export.decode().splitlines()[1:])
        assert [(row[1], row[4], float(row[5])) for row in cells] == values
    return single, imports, exports


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--postgres", action="store_true", help="Use a temporary PostgreSQL, not SQLite.")
    with ExitStack() as stack:
        if parser.parse_args().postgres:
            database_url = stack.enter_context(Postgres()).new_database()
        else:
            database_url = f"sqlite:///{stack.enter_context(tempfile.TemporaryDirectory())}/iabtrial.db"
        single, imports, exports = measure(database_url)

    print("| Work | Time for a row | Server CPU for a row | Server's peak memory |\n|---|---|---|---|")
    costs = {"`POST /outcome`, one at a time": single}
    for name, by_size in (("Import", imports), ("Export", exports)):
        costs |= {f"{name} of {size:,} rows": cost for size, cost in by_size.items()}
    for name, cost in costs.items():
        print(f"| {name} | {cost.seconds * 1e6:,.0f} µs | {cost.cpu * 1e6:,.0f} µs | {cost.megabytes:.0f} MB |")

    speed = single.seconds / imports[LARGE].seconds
    checks = [("Import against single calls, for a row", f"{speed:.1f}×", "at least 20×", speed >= 20)]
    for name, by_size, limit in (("Import", imports, 500), ("Export", exports, 300)):
        growth, memory = by_size[LARGE].seconds / by_size[SMALL].seconds, by_size[LARGE].megabytes
        checks.append((f"{name}: time for a row, {LARGE:,} over {SMALL:,}", f"{growth:.2f}", "under 1.5", growth < 1.5))
        checks.append((f"{name}: peak memory", f"{memory:.0f} MB", f"under {limit} MB", memory < limit))
    print("\n| Check | Measured | Target | Met |\n|---|---|---|---|")
    for *cells, met in checks:
        print(f"| {' | '.join(cells)} | {'yes' if met else 'NO'} |")
    return int(not all(met for *_, met in checks))


if __name__ == "__main__":
    sys.exit(main())
