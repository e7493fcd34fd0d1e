"""One batch of due records: read them, make the trial agree, and write the arms that are owed."""

import sqlalchemy as sa

from iabtrial.domain.roles import Actor, Permission
from iabtrial.redcap import queue
from iabtrial.redcap.api import Api, RedcapError, Refused
from iabtrial.redcap.exports import EVENT, Fetched, export
from iabtrial.redcap.merging import note_problem
from iabtrial.redcap.project_map import ProjectMap, record_group_sites
from iabtrial.redcap.queue import RecordState
from iabtrial.redcap.reading import Reading, RecordReader
from iabtrial.redcap.reconcile import Reconciler, has_vanished, merged_id, with_copies
from iabtrial.store.leases import Lease
from iabtrial.store.tables.redcap import records
from iabtrial.trials.transaction import TrialTransaction, changing, reading

ACTOR_ID = "redcap"


class Batch:
    """The work on some due records. `batch` gives the time for which each was due."""

    def __init__(self, lease: Lease, api: Api, project_map: ProjectMap, batch: dict[str, str]) -> None:
        self._lease, self._api, self._project_map, self._batch = lease, api, project_map, batch
        self._database, self._trial_id = lease.database, lease.key
        self._actor = Actor(ACTOR_ID, "REDCap", "coordinator", lease.key)
        self._readings: dict[str, Reading] = {}

    def run(self) -> None:
        with reading(self._database, self._actor, Permission.ENROL, self._trial_id) as snapshot:
            sites = snapshot.trial.design.sites
            unconfirmed = self._unconfirmed(snapshot.connection)
        # The batch goes first: if a renamed record is in it, its old ID is then found to be gone.
        found = export(self._api, self._project_map, [*self._batch, *unconfirmed], sites)
        with reading(self._database, self._actor, Permission.ENROL, self._trial_id) as snapshot:
            read = RecordReader(found.project_map, snapshot)
            self._readings = {name: read(rows) for name, rows in found.rows.items()}
        with changing(self._database, self._actor, Permission.ENROL, self._trial_id) as transaction:
            self._lease.row(transaction.connection, lock=True)
            if found.project_map != self._project_map:
                self._lease.update(transaction.connection, plan=found.project_map.model_dump())
                record_group_sites(transaction, self._project_map, found.project_map)
            owed = self._apply(transaction, found, unconfirmed)
            self._lease.succeeded(transaction.connection)
        if owed:
            self._deliver(owed)

    def _unconfirmed(self, connection: sa.Connection) -> list[str]:
        """Other records not known to hold their arms. Any could have been renamed to a new record of this batch."""
        states = queue.load(connection, self._trial_id, self._batch)
        if all(states[name].delivery for name in self._batch):
            return []
        unsure = queue.with_delivery(connection, self._trial_id, "owed", "refused", "sent")
        return [name for name in unsure if name not in self._batch]

    def _apply(self, transaction: TrialTransaction, found: Fetched, unconfirmed: list[str]) -> dict[str, str]:
        """Make the trial agree with the records. Returns the code to write to each record that is owed one."""
        connection, names = transaction.connection, [*self._batch, *unconfirmed]
        found.project_map.require_writable(transaction.trial.design)
        transaction.preload(each for name in self._batch for each in with_copies(name))
        states = queue.load(connection, self._trial_id, names)
        vanished = queue.with_delivery(connection, self._trial_id, "vanished")
        reconcile = Reconciler(transaction, found.project_map, states, vanished)
        for name in unconfirmed:
            if name not in found.unread:
                self._check_still_there(states[name], reconcile)
        owed = {}
        for state in sorted((states[name] for name in self._batch), key=_order):
            name = state.record
            if name in found.unread:
                state.problems = [each for each in state.problems if each["field"] != "record"]
                note_problem(
                    state, "record", f"The record cannot be read, and will be tried again. {found.unread[name]}"
                )
                state.retry(self._batch[name])
                continue
            code = reconcile(state, self._readings.get(name))
            if code is None:
                state.finish(self._batch[name])
            else:
                owed[name] = code  # It stays due until the arm is written.
                state.was_screened = self._readings[name].is_screened
        queue.save(connection, self._trial_id, [states[name] for name in names])
        self._forget(connection, [name for name in self._batch if name not in found.rows])
        # Asked for `p1`, REDCap may answer with `P1`.
        queue.mark_due(connection, self._trial_id, [name for name in found.rows if name not in states], urgent=True)
        if vanished and not reconcile.vanished:  # Those that were held can go ahead.
            queue.mark_troubled_due(connection, self._trial_id)
        return owed

    def _check_still_there(self, state: RecordState, reconcile: Reconciler) -> None:
        """Note whether an unconfirmed record has vanished. It is not due, so it keeps its backoff."""
        seen = self._readings.get(state.record)
        if has_vanished(state, seen):
            reconcile(state, seen)
        elif state.delivery == "sent":
            state.delivery = "written"

    def _forget(self, connection: sa.Connection, absent: list[str]) -> None:
        """Drop the IDs that are neither in REDCap nor a participant's record."""
        own = records.c.trial_id == self._trial_id
        idle = sa.and_(records.c.due_at.is_(None), records.c.delivery.is_(None))
        connection.execute(records.delete().where(own, records.c.record.in_(absent), idle))

    def _deliver(self, owed: dict[str, str]) -> None:
        """Write the arms. An import creates any record that it names, so give it only records that were just read."""
        arm, failure = self._project_map.settings.arm, None
        event = {EVENT: arm.event} if arm.event else {}
        rows = [{self._project_map.id_field: name, **event, arm.field: code} for name, code in owed.items()]
        self._lease.check()
        try:
            self._api.write(rows)
        except RedcapError as error:
            failure = error
        if isinstance(failure, Refused) and len(owed) > 1:  # Halve the batch, so one bad record holds up no other.
            pairs, middle = list(owed.items()), len(owed) // 2
            self._deliver(dict(pairs[:middle]))
            self._deliver(dict(pairs[middle:]))
            return
        with self._lease.writing() as connection:
            states = queue.load(connection, self._trial_id, owed)
            for name in owed:
                self._note_delivery(states[name], failure)
            queue.save(connection, self._trial_id, [states[name] for name in owed])

    def _note_delivery(self, state: RecordState, failure: RedcapError | None) -> None:
        was_due = self._batch[state.record]
        if failure is None:
            state.mark_written()
            if state.was_screened:  # Otherwise a renaming would leave no sign to look for.
                state.delivery = "sent"
            state.finish(was_due)
        elif isinstance(failure, Refused):
            state.delivery = "refused"
            state.write_error = f"The arm was not written. {failure.message} Put that right, then sync."
            state.finish(was_due)
        else:
            state.write_error = f"The arm is not written yet, and will be sent again. {failure.message}"
            state.retry(was_due, failure.details.get("wait", 0))


def _order(state: RecordState) -> tuple[bool, bool]:
    """Participants' records, then new ones, then double data entry's copies: each depends on those before."""
    return state.delivery is None, merged_id(state.record) is not None
