"""A planned trial whose participants arrive many at a time, through the use cases."""

import io
import random

from iabtrial.domain.roles import Actor, Permission
from iabtrial.messages.participants import Enrolment
from iabtrial.trials.enrolment import assign_in
from iabtrial.trials.recording import Record, record_many
from iabtrial.trials.transaction import changing
from iabtrial.verification.verify import verify_trial
from tests.support.forging import archive_tables

MANAGER = Actor("manager", "Data manager", "admin")


class Planned:
    """Participants are P0, P1, … Each treatment has its mean, and the noise is uniform with a range of 1."""

    def __init__(self, service, means, size=100, plan=None, **design):
        self.service, self.client, self.means = service, service.client, means
        self.id = service.new_trial(
            means, max_participants=size, plan={"looks": 4} | (plan or {}), mode="simulation", seed=0, **design
        )
        self.arms = []
        self.recorded = 0

    def assign(self, count):
        with changing(self.service.database, MANAGER, Permission.ENROL, self.id) as transaction:
            for _ in range(count):
                participant, _ = assign_in(transaction, Enrolment(participant_id=f"P{len(self.arms)}"))
                self.arms.append(participant.arm)
        return self

    def record(self, count):
        """The next outcomes, in one import."""
        records = []
        for number in range(self.recorded, self.recorded + count):
            luck = random.Random(number)
            taken = self.arms[number] if luck.random() < 0.9 else "control"
            records.append(Record(f"P{number}", taken, self.means[taken] + luck.random()))
        self.import_records(records)
        self.recorded += count
        return self

    def import_records(self, records):
        results = record_many(self.service.database, MANAGER, self.id, records)
        assert not [each for each in results if isinstance(each, Exception)]

    def enrol(self, *counts):
        for count in counts:
            self.assign(count).record(count)
        return self

    @property
    def analysis(self):
        return self.client.analysis(self.id)

    @property
    def looks(self):
        return self.analysis.plan.looks

    @property
    def status(self):
        return self.client.trial(self.id).status

    def verify(self):
        verify_trial(self.service.database, self.id)

    def archived(self):
        self.client.close_trial(self.id, "Done")
        return archive_tables(io.BytesIO(self.client.archive(self.id)))
