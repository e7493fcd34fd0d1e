"""Replicas and crashes at full length. Any lost, doubled or unverifiable write ends it with an error.

python -m benchmarks.failures [KILLS ON EACH DATABASE]
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from tempfile import TemporaryDirectory

from tests.support.failures import replicas_share_a_trial, survives_crashes
from tests.support.postgres import Postgres
from tests.support.watched import KINDS

SITES = 8


def on_sqlite(kills):
    with TemporaryDirectory() as directory:
        return "SQLite", survives_crashes(f"sqlite:///{directory}/db", kills, SITES)


def on_postgresql(kills):
    crashes = max(1, kills // 20)
    with Postgres() as postgres:
        survived = survives_crashes(postgres.url(), kills, SITES, postgres, crashes)
    return f"PostgreSQL, itself stopped abruptly {crashes}×", survived


def figures(run):
    return {
        "`kill -9` of the service": run.kills,
        **{f"Kills in the middle of: {kind}": run.during[kind] for kind in KINDS},
        "Participants acknowledged, stored once and verified": run.participants,
        "Assignments and imports that were stored, and answered only at a retry": run.unanswered,
        "Looks, each taken once": run.looks,
        "Letters owed, all delivered": run.letters,
        "Extra copies of letters": run.repeated_letters,
    }


def main(kills):
    # Side by side, since much of each run is spent waiting for a dead process's lease on the mail to end.
    with ProcessPoolExecutor(2) as pool:
        futures = [pool.submit(run, kills) for run in (on_sqlite, on_postgresql)]
        columns = {name: figures(run) for name, run in (future.result() for future in futures)}
    print(f"| | {' | '.join(columns)} |\n|---|---|---|")
    for row in columns["SQLite"]:
        cells = [f"{column[row]:,}" for column in columns.values()]
        print(f"| {row} | {' | '.join(cells)} |", flush=True)

    with Postgres() as postgres:
        count = replicas_share_a_trial(postgres.url(), replicas=3, clients=32, participants=10 * kills)
    print(f"\n3 replicas and 32 clients on PostgreSQL, sending each participant 4 times: {count:,} stored once.")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 100)
