"""Builds a real trial of any size quickly, through the use cases, a thousand participants to a transaction."""

import random

from iabtrial.domain.design.spec import Design
from iabtrial.domain.roles import SERVICE, Permission
from iabtrial.messages.participants import Enrolment
from iabtrial.trials.conduct import create_trial
from iabtrial.trials.enrolment import assign_in
from iabtrial.trials.recording import Record, record_in
from iabtrial.trials.transaction import changing, checking_stopping_rules

ARMS = ["control", "low", "high"]
BATCH = 1000


def build_trial(database, trial_id, participants, *, recorded=1.0, **design):
    """Participants P0, P1, … take the design's sites in turn, and the share `recorded` of them get an outcome."""
    create_trial(database, SERVICE, design := Design(id=trial_id, arms=ARMS, **design))
    numbers, sites = random.Random(participants), design.sites or [None]
    for start in range(0, participants, BATCH):
        with (
            changing(database, SERVICE, Permission.ENROL, trial_id) as transaction,
            checking_stopping_rules(transaction),
        ):
            assigned = [
                assign_in(transaction, Enrolment(participant_id=f"P{n}", site=sites[n % len(sites)]))[0]
                for n in range(start, min(start + BATCH, participants))
            ]
            for each in assigned:
                if numbers.random() < recorded:
                    taken = each.arm if numbers.random() < 0.7 else ARMS[0]
                    outcome = round(numbers.gauss(50 + ARMS.index(taken), 10), 2)
                    record_in(transaction, Record(each.participant_id, taken, outcome))
