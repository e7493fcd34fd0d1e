"""Watching live trials for the harm alert, and telling their monitors.

The alert is no ledger entry, since a manager sees the ledger's length. It is worked out here, from a snapshot and
outside any request, so that no reply takes longer for it either.
"""

import time
from typing import Any

import sqlalchemy as sa

from iabtrial.domain.events import kinds_in
from iabtrial.domain.events.base import Category
from iabtrial.domain.trial.analysis_data import trial_data
from iabtrial.domain.trial.state import Trial
from iabtrial.errors import Unavailable
from iabtrial.mail.notices import ALERT, people_with_role
from iabtrial.messages.trials import TrialView
from iabtrial.results.estimates import fit_trial
from iabtrial.results.harm import alerts
from iabtrial.results.settings import AnalysisSettings
from iabtrial.settings import Settings
from iabtrial.store import outbox
from iabtrial.store.clock import after, timestamp
from iabtrial.store.database import Database, upsert
from iabtrial.store.leases import Lease, Superseded
from iabtrial.store.tables.mail import harm_checks
from iabtrial.store.tables.trials import ledger, trials
from iabtrial.trials.sql_storage import SqlStorage, trial_from_row, trial_row

LEAST_REST = 2.0
REST_FACTOR = 50
"""A check reads every row, so the next waits this many times as long as it took. Assignments then hardly feel it."""
LONGEST_REST = 300.0

_BEARING_ON_THE_ALERT = kinds_in(Category.RECORDING | Category.CORRECTION | Category.ENROLMENT | Category.DESIGN)
_CHECKED = sa.func.coalesce(harm_checks.c.ledger_position, 0)
_BEHIND = sa.select(trials.c.id).select_from(trials.outerjoin(harm_checks)).where(trials.c.ledger_length > _CHECKED)
HAS_WORK = _BEHIND.exists()
_NOBODY_TOLD = "No monitor can be mailed, so nobody would be told if a treatment did harm."


def watch(lease: Lease) -> None:
    """Check each trial whose ledger has grown. One that fails does not keep the others from being checked."""
    started = time.thread_time()
    with lease.database.read() as connection:
        behind = connection.scalars(_BEHIND).all()
    failures = []
    for trial_id in behind:
        try:
            _check(lease, trial_id)
        except (Superseded, Unavailable):
            raise
        except Exception as failure:
            failures.append(failure)
    if failures:
        raise failures[0]
    rest = max(LEAST_REST, REST_FACTOR * (time.thread_time() - started))
    with lease.writing() as connection:
        lease.succeeded(connection, after(min(rest, LONGEST_REST)))


def _check(lease: Lease, trial_id: str) -> None:
    """Write to each monitor who has not been told of an alert that stands. One that lapses and returns is news again.

    The letters and the position reached are saved together, so a crash neither loses nor doubles one.
    """
    with lease.database.read() as connection:
        row = trial_row(connection, trial_id)
        trial = trial_from_row(row, SqlStorage(connection, row))
        last = _last_check(connection, trial_id)
        standing = last["standing"]
        if trial.design.mode != "live" or (trial.status == "locked" and not last["ledger_position"]):
            standing = []
        elif _has_new_data(connection, trial_id, last["ledger_position"]):
            standing = _alerted(trial)
        monitors = people_with_role(connection, trial_id, "monitor") if standing else []

    to_tell = [each for each in monitors if not set(standing) <= set(last["told"].get(each, ()))]
    newly_raised = {arm: timestamp() for arm in standing if arm not in last["standing"]}
    check = {
        "trial_id": trial_id,
        "ledger_position": row["ledger_length"],
        "standing": standing,
        "raised_at": last["raised_at"] | newly_raised,
        "told": dict.fromkeys(monitors, standing),
    }
    with lease.writing() as connection:
        for person_id in to_tell:
            outbox.post(connection, ALERT, person_id, trial_id)
        upsert(connection, harm_checks, [check])


def _last_check(connection: sa.Connection, trial_id: str) -> dict[str, Any]:
    found = connection.execute(harm_checks.select().where(harm_checks.c.trial_id == trial_id)).mappings().first()
    return dict(found or {"ledger_position": 0, "standing": [], "raised_at": {}, "told": {}})


def _has_new_data(connection: sa.Connection, trial_id: str, position: int) -> bool:
    wanted = ledger.c.chain == trial_id, ledger.c.kind.in_(_BEARING_ON_THE_ALERT), ledger.c.position > position
    return connection.scalar(sa.select(ledger.c.position).where(*wanted).limit(1)) is not None


def _alerted(trial: Trial) -> list[str]:
    data, settings = trial_data(trial), AnalysisSettings.of_trial(trial)
    return [each.arm for each in alerts(data, fit_trial(data, settings), settings)]


def with_monitor_warning(trial: TrialView, database: Database, settings: Settings) -> TrialView:
    """The view, with a warning if harm in this trial would be mailed to nobody. Site staff get no warnings."""
    if trial.warnings is None or trial.mode != "live" or trial.status == "locked":
        return trial
    if not settings.sends_mail:
        warning = f"{_NOBODY_TOLD} The service sends no mail until IABTRIAL_SMTP_HOST is set."
        return trial.model_copy(update={"service_warnings": [warning]})
    with database.read() as connection:
        if people_with_role(connection, trial.id, "monitor"):
            return trial
    warning = f"{_NOBODY_TOLD} An admin should invite a monitor, with an email address."
    return trial.model_copy(update={"warnings": [*trial.warnings, warning]})
