"""One replica's turn at one connection: find what is due, from the ledger and by polling, and sync it."""

import json
from datetime import datetime, timedelta

import sqlalchemy as sa

from iabtrial.domain.events import kinds_in
from iabtrial.domain.events.base import Category
from iabtrial.domain.events.baseline import BaselineCorrected
from iabtrial.domain.roles import Actor, Permission
from iabtrial.redcap import queue
from iabtrial.redcap.access import unseal
from iabtrial.redcap.api import Api, RedcapError
from iabtrial.redcap.batch import ACTOR_ID, Batch
from iabtrial.redcap.exports import record_ids
from iabtrial.redcap.groups import list_groups
from iabtrial.redcap.project import DataDictionary, missing_codes
from iabtrial.redcap.project_map import ProjectMap, record_group_sites
from iabtrial.settings import Settings
from iabtrial.store.batches import batches
from iabtrial.store.clock import after, timestamp
from iabtrial.store.database import Database
from iabtrial.store.leases import NOW, Lease, LeasingWorker
from iabtrial.store.outbox import ENTRIES_AT_ONCE, entries_between
from iabtrial.store.tables.redcap import connections, records
from iabtrial.store.tables.trials import ledger, trials
from iabtrial.trials.transaction import changing, reading

BATCH = 100
FULL_POLL_SECONDS = 86_400
OVERLAP = timedelta(hours=13)
"""REDCap takes times in its server's zone, which it does not reveal. No zone is more than 12 hours behind UTC."""

_OF_PARTICIPANT = kinds_in(Category.ENROLMENT | Category.CORRECTION)
"""After one of these, the participant's record is compared again."""
_OF_TRIAL = kinds_in(Category.DESIGN | Category.CONDUCT)
"""After one of these, every record that has a problem is tried again."""


class SyncTurn:
    def __init__(self, lease: Lease) -> None:
        self._lease, self._database, self.trial_id = lease, lease.database, lease.key

    @property
    def _actor(self) -> Actor:
        return Actor(ACTOR_ID, "REDCap", "coordinator", self.trial_id)

    def run(self, settings: Settings) -> None:
        """Work until nothing is due."""
        row, batch = self._next()
        if not batch and row["poll_at"] > timestamp():
            return
        url = row["plan"]["settings"]["url"]
        token = unseal(settings.secret_key, row["sealed_token"], self.trial_id, url)
        with Api(url, token, settings) as api:
            while batch or row["poll_at"] <= timestamp():
                project_map = ProjectMap.model_validate(row["plan"])
                if batch:
                    Batch(self._lease, api, project_map, batch).run()
                else:
                    self._poll(api, project_map, row)
                row, batch = self._next()

    def _next(self) -> tuple[sa.RowMapping, dict[str, str]]:
        while True:
            with self._database.read() as connection:
                row = self._lease.row(connection)
                length = connection.scalars(sa.select(trials.c.ledger_length).where(trials.c.id == self.trial_id)).one()
                if row["ledger_position"] >= length:
                    return row, queue.due(connection, self.trial_id, BATCH)
            end = min(length, row["ledger_position"] + ENTRIES_AT_ONCE)
            self._follow_ledger(row["ledger_position"], end)
            if end == length:  # Looking again could go on for as long as the trial is busy.
                with self._database.read() as connection:
                    return row, queue.due(connection, self.trial_id, BATCH)

    def _follow_ledger(self, start: int, end: int) -> None:
        with self._lease.writing() as connection:
            entries = entries_between(connection, self.trial_id, start, end, ledger.c.actor_id != ACTOR_ID)
            changed = [json.loads(each.data)["participant_id"] for each in entries if each.kind in _OF_PARTICIPANT]
            corrections = [json.loads(each.data) for each in entries if each.kind == BaselineCorrected.kind]
            changed += [each["after"]["participant_id"] for each in corrections]
            queue.mark_due(connection, self.trial_id, changed, urgent=True)
            if any(each.kind in _OF_TRIAL for each in entries):
                queue.mark_troubled_due(connection, self.trial_id)
            queue.update_connection(connection, self.trial_id, ledger_position=end)

    def _poll(self, api: Api, project_map: ProjectMap, row: sa.RowMapping) -> None:
        started = timestamp()
        current = self._survey(api, project_map)
        # A field that is back, or a group that has a site at last, changes what unchanged records say.
        changed = (current.gone, current.groups) != (project_map.gone, project_map.groups)
        full = changed or row["full_poll_at"] <= started
        earlier, project_map, since = project_map, current, None
        if not full:
            since = f"{datetime.fromisoformat(row['last_poll_at']) - OVERLAP:%Y-%m-%d %H:%M:%S}"
        found = record_ids(api, project_map, since)
        for batch in batches(found, ENTRIES_AT_ONCE):  # In parts, since SQLite has one writer.
            with self._lease.writing() as connection:
                queue.mark_due(connection, self.trial_id, batch, urgent=False)
        with changing(self._database, self._actor, Permission.ENROL, self.trial_id) as transaction:
            connection = transaction.connection
            self._lease.row(connection, lock=True)
            record_group_sites(transaction, earlier, project_map)
            queue.mark_troubled_due(connection, self.trial_id)
            if full:  # A deleted record is in no list.
                queue.update_records(
                    connection, self.trial_id, records.c.due_at.is_(None), due_at=timestamp(), urgent=False
                )
                queue.update_connection(connection, self.trial_id, full_poll_at=after(FULL_POLL_SECONDS))
            times = {"last_poll_at": started, "poll_at": after(project_map.settings.poll_seconds)}
            queue.update_connection(connection, self.trial_id, plan=project_map.model_dump(), **times)
            if not queue.due(connection, self.trial_id, 1):  # Listing can work while reading fails.
                self._lease.succeeded(connection)

    def _survey(self, api: Api, project_map: ProjectMap) -> ProjectMap:
        """The map, brought up to date with the project as it now is."""
        info = api.project()
        if info["project_id"] != project_map.project_id:
            raise RedcapError(
                f"The token now opens project {info['project_id'][:20]}, and not {project_map.project_id}."
            )
        project_map = project_map.model_copy(update={"missing_codes": missing_codes(info)})
        project_map = project_map.with_fields(DataDictionary(api))
        if not project_map.uses_groups:
            return project_map
        with reading(self._database, self._actor, Permission.ENROL, self.trial_id) as snapshot:
            sites = snapshot.trial.design.sites
        return project_map.with_groups(list_groups(api), sites)


def make_worker(database: Database, settings: Settings) -> LeasingWorker:
    def work(lease: Lease) -> None:
        SyncTurn(lease).run(settings)

    return LeasingWorker("redcap", database, connections.c.trial_id, queue.has_work(NOW), work, _stand_back)


def _stand_back(connection: sa.Connection, trial_id: str) -> None:
    """After a failure, make no record urgent, so that one which caused it cannot hold up the next trigger."""
    queue.update_records(connection, trial_id, records.c.urgent, urgent=False)
