"""Load on real processes, with and without crashes. The tests run it briefly, and the benchmark at length."""

import itertools
import random
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import sqlalchemy as sa

from iabtrial.client import Client
from iabtrial.mail import collecting
from iabtrial.store.migrate import open_database
from iabtrial.store.tables.mail import harm_checks, letters
from iabtrial.store.tables.trials import trials
from iabtrial.verification.verify import verify_service, verify_trial
from tests.support.mail import Mailbox
from tests.support.processes import ADMIN_TOKEN, Server
from tests.support.redcap import wait_for
from tests.support.watched import KINDS, Watch
from tests.support.workload import ARMS, PATIENCE, Acknowledged, Workload

SPARE_KILLS = 20
"""A kill can miss its work, so a short run goes on for up to this many until every kind has been hit."""


@dataclass
class Survived:
    kills: int
    during: Counter
    """For each kind of work, the kills that interrupted it. One kill can interrupt several kinds."""
    participants: int
    looks: int
    unanswered: int
    """Assignments and imports that were stored just before a crash, and acknowledged only at a retry."""
    letters: int
    repeated_letters: int


def replicas_share_a_trial(database_url, replicas, clients, participants):
    """Replicas start together on an empty database, and four clients ask for each participant at once."""
    servers = [Server(database_url) for _ in range(replicas)]
    acknowledged = Acknowledged()
    with ExitStack() as stack:
        for server in servers:
            server.launch()
            stack.push(server)
        connections = [stack.enter_context(Client(each.wait_until_ready().url, ADMIN_TOKEN)) for each in servers]
        connections[0].create_trial({"id": "load", "arms": ARMS})

        def enrol(number):
            acknowledged.enrol(connections[number % replicas], "load", f"P{number // 4}")

        with ThreadPoolExecutor(clients) as pool:
            list(pool.map(enrol, range(4 * participants)))
        stored = acknowledged.check(connections[0])
    verify_everything(database_url)
    return stored


def survives_crashes(database_url, kills, sites, postgres=None, database_crashes=0):
    """Kill the service with SIGKILL in each kind of work in turn, and stop the database abruptly, all under load."""
    with ExitStack() as stack:
        watch = Watch(Path(stack.enter_context(TemporaryDirectory()), "notes"))
        mailbox = stack.enter_context(Mailbox())
        server = stack.enter_context(Server(database_url, command=watch.command, **mailbox.settings))
        workload = stack.enter_context(closing(Workload(server.url, mailbox)))
        users = workload.users(sites)
        with ThreadPoolExecutor(len(users)) as pool:
            killer = _Killer(server, watch, workload, [pool.submit(user) for user in users])
            try:
                for _ in range(database_crashes):
                    killer.crash(postgres)
                killer.kill(kills)
            finally:
                workload.stop.set()
                for user in killer.users:
                    user.result()
        participants = workload.check()
        _wait_for_mail(database_url)
        owed, repeats = workload.check_mail(_alerted(database_url))
    # Letters leave one at a time, so a crash can repeat only the one that it interrupted.
    assert repeats <= killer.during["mail"] + database_crashes, "mail was repeated with no crash to explain it"
    verify_everything(database_url)
    looks = sum(map(len, workload.looks.values()))
    unanswered = len(workload.acknowledged.unanswered)
    return Survived(killer.kills, killer.during, participants, looks, unanswered, owed, repeats)


def verify_everything(database_url):
    with closing(open_database(database_url, create=False)) as database:
        with database.read() as connection:
            trial_ids = connection.scalars(sa.select(trials.c.id)).all()
        for trial_id in trial_ids:
            verify_trial(database, trial_id)
        verify_service(database)


class _Killer:
    def __init__(self, server, watch, workload, users):
        self._server, self._watch, self._workload, self.users = server, watch, workload, users
        self._luck = random.Random(0)
        self.kills, self.during = 0, Counter()

    def kill(self, count):
        for kind in itertools.islice(itertools.cycle(KINDS), count):
            self._kill_during(kind)
        while missed := [kind for kind in KINDS if not self.during[kind]]:
            assert self.kills < count + SPARE_KILLS, f"no kill fell during: {missed}"
            self._kill_during(missed[0])
        self._wait_for_writes()

    def crash(self, postgres):
        self._wait_for_writes()
        postgres.crash()
        postgres.start()

    def _kill_during(self, kind):
        self._wait_for_writes()
        begun = self._watch.begun(kind)
        self._wait_until(lambda: self._watch.begun(kind) > begun, f"no {kind} began")
        # Anywhere in the work or a little past it, between the commit and the reply.
        time.sleep(self._luck.uniform(0, 1.2) * self._watch.usual_seconds(kind))
        self._server.kill()
        self.kills += 1
        self.during.update(self._watch.interrupted())
        self._server.start()

    def _wait_for_writes(self):
        goal = self._workload.enrolled + len(self.users)
        self._wait_until(lambda: self._workload.enrolled >= goal, "writes stopped")

    def _wait_until(self, condition, failure):
        deadline = time.monotonic() + PATIENCE
        while not condition():
            assert time.monotonic() < deadline and not any(user.done() for user in self.users), failure
            time.sleep(0.001)


def _alerted(database_url):
    """The trials that have raised the harm alert, which they can by chance."""
    with closing(open_database(database_url, create=False)) as database, database.read() as connection:
        return {check.trial_id for check in connection.execute(harm_checks.select()) if check.raised_at}


def _wait_for_mail(database_url):
    has_work = sa.select(sa.or_(collecting.HAS_WORK, letters.select().exists()).label("any"))
    with closing(open_database(database_url, create=False)) as database:
        wait_for(lambda: not database.first(has_work)["any"], 300)
