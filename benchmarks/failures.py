"""Replicas and crashes at full length. Any lost, doubled or unverifiable write ends it with an error.

python -m benchmarks.failures
"""

from tempfile import TemporaryDirectory

from tests.support.failures import replicas_share_a_trial, survives_crashes
from tests.support.postgres import Postgres

if __name__ == "__main__":
    print("| Run | Participants acknowledged, stored once and verified |\n|---|---|")
    with TemporaryDirectory() as directory, Postgres() as postgres:
        count = replicas_share_a_trial(postgres.new_database(), replicas=3, clients=32, participants=1000)
        print(f"| PostgreSQL, 3 replicas, 32 clients, each participant sent 4 times | {count:,} |", flush=True)
        count = survives_crashes(f"sqlite:///{directory}/db", kills=20, clients=16)
        print(f"| SQLite, 16 clients, 20 × `kill -9` | {count:,} |", flush=True)
        count = survives_crashes(postgres.new_database(), kills=20, clients=16, postgres=postgres, database_crashes=5)
        print(f"| PostgreSQL, 16 clients, 20 × `kill -9`, 5 immediate stops of PostgreSQL | {count:,} |")
