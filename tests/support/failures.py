"""Load on real processes, with and without crashes. The tests run it briefly, and the benchmark at length."""

import csv
import io
import itertools
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

from iabtrial.client import Client
from tests.support.processes import ADMIN_TOKEN, Server, iabtrial

TRIAL = {"id": "load", "arms": ["control", "low", "high"]}
MAX_WRITES = 200_000


class Sites:
    """Clients that assign and record, and remember every reply."""

    def __init__(self, url):
        self.url = url
        self.assignments, self.outcomes = {}, {}

    def enrol(self, client, participant):
        reply = client.assign("load", participant)
        assert self.assignments.setdefault(participant, reply) == reply, "two replies for one participant differ"
        outcome = random.Random(participant).gauss(len(reply.arm), 3)
        client.record("load", participant, treatment=reply.arm, outcome=outcome)
        self.outcomes[participant] = outcome

    def check(self, database_url):
        """Every acknowledged write is there once, the sequence has no gap, and the trial verifies."""
        with Client(self.url, ADMIN_TOKEN) as client:
            rows = list(csv.DictReader(io.StringIO(client.export("load").decode("utf-8-sig"))))
            stored = {each.participant_id: each for each in client.participants("load")}
            kinds = [entry.kind for entry in client.audit("load")]
        assert [int(row["sequence"]) for row in rows] == list(range(1, len(self.assignments) + 1))
        assert stored.keys() == self.assignments.keys()
        for participant, reply in self.assignments.items():
            assert (stored[participant].assignment_id, stored[participant].arm) == (reply.assignment_id, reply.arm)
            assert stored[participant].outcome == self.outcomes[participant]
        assert kinds.count("assigned") == kinds.count("recorded") == len(rows)
        verified = iabtrial("verify", "load", database_url=database_url)
        assert verified.returncode == 0, verified.stderr
        return len(rows)


def replicas_share_a_trial(database_url, replicas, clients, participants):
    """Replicas start together on an empty database, and four clients ask for each participant at once."""
    servers = [Server(database_url) for _ in range(replicas)]
    with ExitStack() as stack:
        for server in servers:
            server.launch()
            stack.push(server)
        connections = [stack.enter_context(Client(each.wait_until_ready().url, ADMIN_TOKEN)) for each in servers]
        connections[0].create_trial(TRIAL)
        sites = Sites(servers[0].url)
        with ThreadPoolExecutor(clients) as pool:
            list(pool.map(lambda n: sites.enrol(connections[n % replicas], f"P{n // 4}"), range(4 * participants)))
        return sites.check(database_url)


def survives_crashes(database_url, kills, clients, postgres=None, database_crashes=0):
    """Kill the service with SIGKILL, and stop the database abruptly, each time while writes are in flight."""
    with Server(database_url) as server, Client(server.url, ADMIN_TOKEN, retry_seconds=120) as client:
        client.create_trial(TRIAL)
        sites, numbers, stop = Sites(server.url), itertools.count(), threading.Event()

        def work():
            while not stop.is_set() and (number := next(numbers)) < MAX_WRITES:
                sites.enrol(client, f"P{number}")

        def wait_for_writes():
            goal, deadline = len(sites.outcomes) + 3 * clients, time.monotonic() + 120
            while len(sites.outcomes) < goal:
                assert time.monotonic() < deadline and not any(worker.done() for worker in workers), "writes stopped"
                time.sleep(0.013)

        with ThreadPoolExecutor(clients) as pool:
            workers = [pool.submit(work) for _ in range(clients)]
            try:
                for _ in range(kills):
                    wait_for_writes()
                    server.kill()
                    server.start()
                for _ in range(database_crashes):
                    wait_for_writes()
                    postgres.crash()
                    postgres.start()
                wait_for_writes()
            finally:
                stop.set()
                for worker in workers:
                    worker.result()
        return sites.check(database_url)
