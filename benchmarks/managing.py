"""The pages for running a trial, at 100,000 participants beside 1,000. Prints a Markdown table.

python -m benchmarks.managing
"""

import time
from collections import defaultdict
from contextlib import ExitStack
from statistics import median

from benchmarks.large_trial import build_trial
from benchmarks.load import databases
from iabtrial.store.clock import timestamp
from iabtrial.store.migrate import open_database
from tests.support.console import signed_in
from tests.support.processes import Server
from tests.support.service import admin_http

SMALL, LARGE, ROUNDS = 1000, 100_000, 15
DESIGN = {"sites": ["N", "S"], "outcome_due": {"days": 28}, "policy": "uniform"}
TODAY = timestamp()[:10]
PAGES = {
    "Recruitment": ("manager", "recruitment"),
    "Open report": ("manager", "open-report"),
    "Lock, with the number pending": ("manager", "lock"),
    "Worklist: upcoming": ("coordinator", "participants?show=upcoming"),
    "Worklist: overdue, with nobody": ("coordinator", "participants?show=overdue"),
    "A participant and their history": ("coordinator", "participant?id=P500"),
    "Audit trail by participant": ("monitor", "audit?participant_id=P500"),
    "Audit trail by person": ("monitor", "audit?actor=Test+monitor"),
    "Audit trail by date": ("monitor", f"audit?since={TODAY}"),
    "Audit trail by date, with no entry": ("monitor", "audit?until=2020-01-01"),
    "Audit trail by participant and date": ("monitor", f"audit?participant_id=P500&since={TODAY}"),
    "Audit trail by person and date": ("monitor", f"audit?actor=Test+monitor&since={TODAY}"),
}


def measure(new_database):
    """For each page, its median time in the large trial over that in the small."""
    seconds = defaultdict(lambda: defaultdict(list))
    with ExitStack() as stack:
        people = {}
        for size in (SMALL, LARGE):
            url = new_database()
            database = open_database(url)
            build_trial(database, "t", size, recorded=0.8, **DESIGN)
            if not database.path:  # As autovacuum would have by then.
                with database.write() as connection:
                    connection.exec_driver_sql("ANALYZE")
            database.close()
            http = stack.enter_context(admin_http(stack.enter_context(Server(url)).url))
            for role, site in (("manager", None), ("monitor", None), ("coordinator", "N")):
                people[size, role] = signed_in(http, role, "t", site)
        for _ in range(ROUNDS):
            for name, (role, path) in PAGES.items():
                for size in (SMALL, LARGE):
                    started = time.perf_counter()
                    reply = people[size, role].http.get(f"/console/trials/t/{path}")
                    seconds[name][size].append(time.perf_counter() - started)
                    assert reply.status_code == 200, name
    return {name: median(times[LARGE]) / median(times[SMALL]) for name, times in seconds.items()}


if __name__ == "__main__":
    with databases() as makers:
        ratios = {kind: measure(new_database) for kind, new_database in makers.items()}
    print(f"Time at {LARGE:,} participants over time at {SMALL:,}. Target: at most 1.5×.\n")
    print(f"| Page | {' | '.join(ratios)} |\n|---|--:|--:|")
    for name in PAGES:
        print(f"| {name} | {' | '.join(f'{each[name]:.2f}×' for each in ratios.values())} |")
