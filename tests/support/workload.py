"""Users of every kind who carry on through outages and remember each reply, and the check of what they were told."""

import itertools
import random
import re
import threading
import time
from collections import Counter, defaultdict
from contextlib import suppress

import httpx

from iabtrial.client import Assignment, Client
from iabtrial.errors import Conflict, Unavailable
from tests.support.console import PASSWORD, Visitor
from tests.support.mail import PUBLIC, path_of
from tests.support.processes import ADMIN_TOKEN
from tests.support.watched import IMPORTER

ARMS = ["control", "low", "high"]
PATIENCE = 120
MAX_PARTICIPANTS = 200_000
NURSE = "nurse@example.org"
PLANNED_SIZE, LOOK_EVERY = 60, 6
# No margin so large is ever beaten, so every trial takes all its looks.
PLAN = {"looks": PLANNED_SIZE // LOOK_EVERY, "margin": 1000, "futility": False}


def again(call, *arguments, **options):
    """The reply, at the first try that gets one. It never backs off, so a restarted service is under load at once."""
    deadline = time.monotonic() + PATIENCE
    while True:
        try:
            return call(*arguments, **options)
        except (Unavailable, httpx.TransportError):
            assert time.monotonic() < deadline, "the service never answered"
            time.sleep(0.1)


def outcome_of(participant):
    return round(random.Random(participant).gauss(10, 3), 3)


class Acknowledged:
    """What the service said that it had stored, by trial and participant."""

    def __init__(self):
        self.assignments, self.outcomes = defaultdict(dict), defaultdict(dict)
        self.unanswered = []
        """Each request that a retry found to have been stored, though no reply had come."""

    def assign(self, client, trial, participant):
        response = again(client.request, "POST", f"/trials/{trial}/assign", json={"participant_id": participant})
        reply = Assignment(**response.json())
        assert self.assignments[trial].setdefault(participant, reply) == reply, "two replies for one participant differ"
        if response.status_code == 200:
            self.unanswered.append((trial, participant))
        return reply.arm

    def enrol(self, client, trial, participant):
        arm = self.assign(client, trial, participant)
        again(client.record, trial, participant, treatment=arm, outcome=outcome_of(participant))
        self.outcomes[trial][participant] = outcome_of(participant)

    def enrol_and_import(self, client, trial, participants):
        rows = [f"{each},{self.assign(client, trial, each)},{outcome_of(each)}" for each in participants]
        result = again(client.import_file, trial, "\n".join(["participant_id,treatment,outcome", *rows]).encode())
        assert len(rows) in (result.recorded, result.unchanged), "part of an import was stored"
        if result.unchanged:
            self.unanswered.append((trial, participants))
        self.outcomes[trial] |= {each: outcome_of(each) for each in participants}

    def check(self, client):
        """Each write is stored once, nothing else is, and no sequence has a gap. It gives the participants' number."""
        for trial, replies in self.assignments.items():
            stored = list(client.participants(trial))
            found = {each.participant_id: (each.assignment_id, each.arm) for each in stored}
            told = {participant: (reply.assignment_id, reply.arm) for participant, reply in replies.items()}
            assert found == told, f"{trial}: assignments were lost, changed or added"
            outcomes = {each.participant_id: each.outcome for each in stored if each.outcome is not None}
            assert outcomes == self.outcomes[trial], f"{trial}: outcomes were lost, changed or added"
            sequences = [entry.data["sequence"] for entry in client.audit(trial, kind="assigned")]
            assert sequences == list(range(1, len(told) + 1)), f"{trial}: the sequence has a gap or a repeat"
            recorded = list(client.audit(trial, kind="recorded"))
            assert len(recorded) == len(outcomes), f"{trial}: an outcome was recorded twice"
        return sum(map(len, self.assignments.values()))


class Workload:
    """`users` gives the loops to run side by side, until `stop` is set."""

    def __init__(self, url, mailbox):
        self.stop, self.acknowledged = threading.Event(), Acknowledged()
        self.enrolled = 0
        """By the sites, roughly: it only shows that writes are going on."""
        self.looks = {}
        """The counts of outcomes at which each planned trial is owed a look."""
        self._mailbox, self._numbers, self._confirmed = mailbox, itertools.count(), {}
        self._admin = Client(url, ADMIN_TOKEN, retry_seconds=0)
        self._importer = Client(url, self._admin.issue_token(IMPORTER, "admin").token, retry_seconds=0)
        self._patient = Client(url, ADMIN_TOKEN, retry_seconds=PATIENCE)
        for trial in ("load", "ward"):
            self._admin.create_trial({"id": trial, "arms": ARMS})
        self._nurse = Visitor(url)
        self._nurse.http.event_hooks["response"].append(_raise_if_unavailable)
        person = self._admin.invite("Nurse", "nurse", "coordinator", trial_id="ward")
        self._nurse.fill(person.link.removeprefix(PUBLIC), {"password": PASSWORD, "again": PASSWORD})
        self._admin.set_email(person.id, NURSE)

    def close(self):
        for client in (self._admin, self._importer, self._patient, self._nurse.http):
            client.close()

    def users(self, sites):
        """One site leaves its retries to the client, as a user's program would."""
        return [
            lambda: self._site(self._patient),
            *[lambda: self._site(self._admin)] * (sites - 1),
            lambda: self._planned_trials("recorded", self._record_each),
            lambda: self._planned_trials("imported", self._import_all),
            self._ward,
        ]

    def _going(self):
        """Numbers that no other loop gets."""
        while not self.stop.is_set() and (number := next(self._numbers)) < MAX_PARTICIPANTS:
            yield number

    def _site(self, client):
        for number in self._going():
            self.acknowledged.enrol(client, "load", f"P{number}")
            self.enrolled += 1
            time.sleep(0.05)

    def _planned_trials(self, name, enrol):
        """One after another, each with a new monitor who is mailed an invitation and a notice of each look."""
        for number in self._going():
            trial = f"{name}-{number}"
            design = {"id": trial, "arms": ARMS, "max_participants": PLANNED_SIZE, "plan": PLAN}
            with suppress(Conflict):  # An earlier try made it.
                again(self._admin.create_trial, design)
            again(self._admin.invite, "Monitor", trial, "monitor", trial_id=trial, email=f"{trial}@example.org")
            self.looks[trial] = []
            for start in range(0, PLANNED_SIZE, LOOK_EVERY):
                enrol(trial, [f"P{each}" for each in range(start, start + LOOK_EVERY)])
                self.looks[trial].append(start + LOOK_EVERY)
                if self.stop.is_set():
                    break

    def _record_each(self, trial, participants):
        for participant in participants:
            self.acknowledged.enrol(self._admin, trial, participant)

    def _import_all(self, trial, participants):
        self.acknowledged.enrol_and_import(self._importer, trial, participants)

    def _ward(self):
        """In the console, so that each assignment is confirmed by mail."""
        for number in self._going():
            participant = f"W{number + 1_000_000}"
            self._confirmed[participant] = again(self._nurse.enrol, "ward", participant)
            time.sleep(0.2)

    def check(self):
        """The number of participants, each of whom is stored as acknowledged, with every look that they brought."""
        for trial, owed in self.looks.items():
            taken = [entry.data["outcomes"] for entry in self._patient.audit(trial, kind="look_taken")]
            assert taken == owed, f"{trial}: a look was lost or doubled"
        stored = {each.participant_id: each.arm for each in self._patient.participants("ward")}
        assert stored == self._confirmed, "ward: assignments were lost, changed or added"
        return self.acknowledged.check(self._patient) + len(stored)

    def check_mail(self, alerted):
        """With the outbox empty: how many letters were owed, all of which came, and how many more copies came.

        The monitor of a trial in `alerted` may have had more, in the words of any analysis.
        """
        owed = {(NURSE, participant, arm) for participant, arm in self._confirmed.items()}
        for trial, looks in self.looks.items():
            owed.add((f"{trial}@example.org", "invitation"))
            gists = {_gist(message) for message in self._mailbox.to(f"{trial}@example.org")} - {("invitation",)}
            assert len(gists) >= len(looks), f"{trial}: mail about an analysis was lost"
            assert len(gists) == len(looks) or trial in alerted, f"{trial}: mail told of an analysis that never was"
            owed |= {(f"{trial}@example.org", *gist) for gist in gists}
        came, links = Counter(), {}
        for address, message in self._mailbox.received:
            gist = _gist(message)
            came[address, *gist] += 1
            if gist == ("invitation",):
                links[address] = path_of(message)
        assert not owed - came.keys(), f"mail was lost: {sorted(owed - came.keys())}"
        assert not came.keys() - owed, f"mail told of what never happened: {sorted(came.keys() - owed)}"
        for address, link in links.items():
            assert self._nurse.get(link).status == 200, f"the last link that {address} was sent does not work"
        return len(owed), came.total() - len(owed)


def _gist(message):
    text = message.get_content()
    if confirmation := re.search(r"Participant: (\S+)\s+Assigned to: (\S+)", text):
        return confirmation.groups()
    if "An analysis of the trial is ready" in text:
        return "analysis", message["Message-ID"]
    return ("invitation",)


def _raise_if_unavailable(response):
    if response.status_code == 503:
        raise Unavailable("The console is down or busy.")
