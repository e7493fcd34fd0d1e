"""Trials of every kind and at every stage, for reading their results as a committee would."""

import random

import numpy as np

from iabtrial.domain.roles import Permission
from iabtrial.messages.participants import Enrolment
from iabtrial.stats.data import OFF_PROTOCOL
from iabtrial.trials.enrolment import assign_in
from iabtrial.trials.recording import Record, record_many
from iabtrial.trials.transaction import changing
from tests.support.planned import MANAGER

SHORT = ("Placebo", "Drug")
LONG = (
    "Usual care from the general practitioner",
    "Hydrochlorothiazide with structured physiotherapy",
    "Methylprednisolone 40 mg intramuscularly",
)
MANY = (*LONG, "Trimethoprim/sulfamethoxazole", "Acetylcysteine", "Dexmedetomidine", "Cyclophosphamide")
BASELINE = {
    "sites": ["Leeds", "York"],
    "strata": {"Severity": ["mild", "severe"]},
    "covariates": {"Age": {"kind": "number", "min": 18}},
}
PRESSURE = {"name": "Fall in blood pressure at 12 weeks", "unit": "mmHg"}


def fill(service, trial, count, effect, pending=0):
    """Enrol `count` more. Each later arm is better by `effect`, and some cross over or go off protocol."""
    view = service.client.trial(trial)
    records = []
    with changing(service.database, MANAGER, Permission.ENROL, trial) as transaction:
        for number in range(view.enrolled, view.enrolled + count):
            luck = random.Random(number)
            known = {}
            if view.sites:
                known = {"site": luck.choice(view.sites), "strata": {"Severity": luck.choice(["mild", "severe"])}}
                known["covariates"] = {"Age": luck.randint(40, 80)} if number % 20 else None
            participant, _ = assign_in(transaction, Enrolment(participant_id=f"P{number}", **known))
            taken = luck.choices([participant.arm, view.arms[0], OFF_PROTOCOL], [90, 7, 3])[0]
            outcome = luck.gauss(0, 1) + (effect * view.arms.index(taken) if taken in view.arms else 0)
            outcome = int(outcome > 0.5) if view.outcome["kind"] == "binary" else round(10 * outcome, 1)
            records.append(Record(f"P{number}", taken, outcome))
    results = record_many(service.database, MANAGER, trial, records[: count - pending])
    assert not [each for each in results if isinstance(each, Exception)]


def _new(service, arms, **design):
    return service.new_trial(arms, mode="simulation", seed=0, **design)


def planned_stopped(service):
    design = {"plan": {"looks": 3}, "max_participants": 240, "outcome": PRESSURE, **BASELINE}
    trial = _new(service, LONG, title="Lowering blood pressure in primary care", **design)
    fill(service, trial, 90, effect=0.35)
    service.client.amend(trial, {"sites": ["Leeds", "York", "Hull"]}, "A third site has opened")
    fill(service, trial, 90, effect=0.9, pending=6)
    service.client.mark_in_error(trial, "P3", "Not eligible")
    service.client.mark_missing(trial, "P179", "Moved away")
    return trial


def planned_locked(service):
    outcome = {"name": "Readmitted within 30 days", "kind": "binary", "higher_is_better": False}
    trial = _new(service, SHORT, plan={"looks": 2, "estimand": "itt"}, max_participants=120, outcome=outcome)
    fill(service, trial, 60, effect=-0.2)
    fill(service, trial, 60, effect=-0.2)
    service.client.close_trial(trial, "Recruitment is complete")
    service.client.lock(trial, "The data are clean")
    return trial


def planned_before_a_look(service):
    trial = _new(service, SHORT, plan={}, max_participants=400, outcome=PRESSURE)
    fill(service, trial, 3, effect=0, pending=3)
    return trial


def planned_empty(service):
    return _new(service, SHORT, plan={}, max_participants=400)


def unplanned_running(service):
    stopping = {"futility_margin": 2, "equivalence_margin": 1}
    trial = _new(service, LONG, outcome=PRESSURE, stopping=stopping, max_participants=300, **BASELINE)
    fill(service, trial, 120, effect=0.1, pending=10)
    changes = {"max_participants": 1200, "policy": "permuted-block:ratio=2:1:1", "min_probability": 0.1}
    service.client.amend(trial, changes, "Protocol version 2")
    service.client.change_site(trial, "York", "No pharmacist", status="paused", cap=80)
    service.client.mark_in_error(trial, "P3", "Not eligible")
    return trial


def unplanned_stopped(service):
    trial = _new(service, SHORT, policy="uniform", outcome={"kind": "binary"}, stopping={"auto_pause": True})
    fill(service, trial, 160, effect=1.6)
    return trial


def unplanned_many_arms(service):
    trial = _new(service, MANY, policy="uniform")
    fill(service, trial, 16, effect=0.1)
    service.client.close_arm(trial, MANY[-1], "Supply ran out")
    return trial


TRIALS = (
    planned_stopped,
    planned_locked,
    planned_before_a_look,
    planned_empty,
    unplanned_running,
    unplanned_stopped,
    unplanned_many_arms,
)


def event_times(n=600):
    """The columns of a data file."""
    luck = np.random.default_rng(1)
    arm, age = np.arange(n) % len(LONG), luck.normal(60, 10, n).round()
    event_at = luck.exponential(400 * (1 + arm) * np.exp((60 - age) / 20))
    lost_at = luck.uniform(100, 1500, n)
    names = np.array(LONG)[arm]
    time = np.minimum(event_at, lost_at).round()
    return {"assigned": names, "received": names, "time": time, "event": 1 * (event_at < lost_at), "Age": age}
