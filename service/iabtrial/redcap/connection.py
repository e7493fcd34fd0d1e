"""Connecting a trial to a REDCap project, changing that, and hearing its Data Entry Trigger."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import sqlalchemy as sa
from pydantic import SecretStr

from iabtrial.domain.events.redcap import RedcapChanged, RedcapConnected, RedcapDisconnected, RedcapTriggerReplaced
from iabtrial.domain.identifiers import lookalike_key
from iabtrial.domain.roles import Actor, Permission
from iabtrial.errors import Conflict, NotFound
from iabtrial.identity.tokens import new_secret, secret_hash
from iabtrial.messages.redcap import RedcapPreview, RedcapStatus
from iabtrial.redcap import queue
from iabtrial.redcap.access import open_project, seal
from iabtrial.redcap.api import Api
from iabtrial.redcap.config import RedcapAccess, RedcapConnection
from iabtrial.redcap.exports import fetch, hidden_ids, record_ids
from iabtrial.redcap.map_checks import check_against_design, make_project_map
from iabtrial.redcap.project_map import ProjectMap, record_group_sites
from iabtrial.redcap.reading import RecordReader
from iabtrial.redcap.reconcile import double_entry_refusal, with_copies
from iabtrial.redcap.status import status_in
from iabtrial.settings import Settings
from iabtrial.store.clock import timestamp
from iabtrial.store.database import Database
from iabtrial.store.tables.redcap import connections, records
from iabtrial.text import canonical
from iabtrial.trials.transaction import TrialTransaction, changing, reading

TRIGGER_PATH = "/redcap/trigger/{secret}"
MAX_URGENT = 10_000
"""Past this many unread triggers more are dropped, and polling finds their records."""


def check(
    database: Database, actor: Actor, trial_id: str, request: RedcapConnection, service: Settings
) -> RedcapPreview:
    """Preview what `connect` would do. It changes nothing on either side."""
    with _checked(database, actor, trial_id, request, service) as (api, project_map, _):
        found = fetch(api, project_map, ())
    with reading(database, actor, Permission.ADMINISTER, trial_id) as transaction:
        read = RecordReader(project_map, transaction)
        ready = []
        for name, rows in found.items():
            seen = read(rows)
            if seen.asks_for_arm and not seen.faults.get("enrolment"):
                ready.append(name)
        transaction.preload(each for name in ready for each in with_copies(name))
        unused = [name for name in ready if not transaction.trial.roster.holders(name)]
        new = [name for name in unused if not double_entry_refusal(transaction, name)]
        warnings = project_map.warnings(transaction.trial.design.sites)
        criteria = transaction.trial.design.eligibility
    if criteria:
        warnings.append(
            f"The field {project_map.settings.eligibility.field!r} stands for the whole checklist. "
            f"Each assignment will record that REDCap affirmed: {'; '.join(criteria.values())}."
        )
    to_assign = len(set(map(lookalike_key, new)))
    return RedcapPreview(**project_map.model_dump(), records=len(found), to_assign=to_assign, warnings=warnings)


def connect(
    database: Database,
    actor: Actor,
    trial_id: str,
    request: RedcapConnection,
    service: Settings,
    base_url: str,
) -> RedcapStatus:
    """Connect the trial, or replace its settings. Only a new connection's status has the trigger's URL."""
    with _checked(database, actor, trial_id, request, service) as (_, project_map, token):
        sealed = seal(service.secret_key, token, trial_id, project_map.settings.url)
    settings = project_map.settings
    target = secret_hash(canonical([settings.url, project_map.project_id, settings.arm.field, settings.arm.event]))
    values = {"plan": project_map.model_dump(), "sealed_token": sealed, "arm_target": target}
    secret = None
    try:
        with changing(database, actor, Permission.ADMINISTER, trial_id) as transaction:
            if row := queue.lock(transaction.connection, trial_id):
                _change(transaction, ProjectMap.model_validate(row["plan"]), project_map, request)
                queue.update_connection(transaction.connection, trial_id, **values, error=None)
                queue.start_over(transaction.connection, trial_id)
            else:
                secret, now = new_secret(), timestamp()
                event = RedcapConnected(
                    project_id=project_map.project_id, settings=settings.model_dump(), reason=request.reason
                )
                transaction.apply(event, at=now)
                record_group_sites(transaction, None, project_map)
                values |= {"trial_id": trial_id, "trigger_hash": secret_hash(secret), "connected_at": now}
                # The first poll finds the records of those who are already assigned.
                start = {
                    "ledger_position": transaction.chain.length,
                    "poll_at": now,
                    "full_poll_at": now,
                    "failures": 0,
                }
                transaction.connection.execute(connections.insert(), values | start)
            return _with_trigger(transaction, base_url, secret)
    except sa.exc.IntegrityError:
        raise Conflict(f"Another trial already writes its arms to {settings.arm.field!r}.", field="arm") from None


@contextmanager
def _checked(
    database: Database, actor: Actor, trial_id: str, request: RedcapConnection, service: Settings
) -> Iterator[tuple[Api, ProjectMap, SecretStr]]:
    with reading(database, actor, Permission.ADMINISTER, trial_id) as transaction:
        design = transaction.trial.design
    check_against_design(design, request)
    access = RedcapAccess(url=request.url, token=request.token)
    with open_project(database, actor, trial_id, access, service) as (api, token, earlier):
        project_map = make_project_map(api, design, request, earlier)
        first = record_ids(api, project_map)[:1]
        if first and not fetch(api, project_map, first):  # Rights show only in an export.
            raise hidden_ids()
        yield api, project_map, token


def _change(transaction: TrialTransaction, old: ProjectMap, new: ProjectMap, request: RedcapConnection) -> None:
    if new.project_id != old.project_id:
        raise Conflict(
            f"The trial is connected to project {old.project_id}, and this token opens project {new.project_id}, "
            "where the same IDs may be other people. Disconnect first.",
            field="token",
        )
    before, after = old.settings.model_dump(), new.settings.model_dump()
    changed = [name for name in after if after[name] != before[name]]
    if changed and request.reason is None:
        raise Conflict(
            f"The trial is already connected. To change {', '.join(changed)}, give a reason.", field="reason"
        )
    if changed or request.token:
        event = RedcapChanged(
            reason=request.reason,
            token_replaced=request.token is not None,
            before={name: before[name] for name in changed},
            after={name: after[name] for name in changed},
        )
        transaction.apply(event)
    record_group_sites(transaction, old, new)
    if any(before["arm"][name] != after["arm"][name] for name in ("field", "event")):
        written = records.c.delivery.in_(queue.DELIVERED)
        queue.update_records(transaction.connection, transaction.trial.id, written, delivery="owed")


def replace_trigger(database: Database, actor: Actor, trial_id: str, base_url: str) -> RedcapStatus:
    """Make a new URL for the Data Entry Trigger. The old one stops working at once."""
    with changing(database, actor, Permission.ADMINISTER, trial_id) as transaction:
        queue.lock_existing(transaction.connection, trial_id)
        secret = new_secret()
        queue.update_connection(transaction.connection, trial_id, trigger_hash=secret_hash(secret))
        transaction.apply(RedcapTriggerReplaced())
        return _with_trigger(transaction, base_url, secret)


def _with_trigger(transaction: TrialTransaction, base_url: str, secret: str | None) -> RedcapStatus:
    url = secret and base_url.rstrip("/") + TRIGGER_PATH.format(secret=secret)
    return status_in(transaction).model_copy(update={"trigger_url": url})


def disconnect(database: Database, actor: Actor, trial_id: str, reason: str) -> None:
    """Forget the token, the trigger and the queue. Participants stay, and so does everything in REDCap."""
    with changing(database, actor, Permission.ADMINISTER, trial_id) as transaction:
        queue.lock_existing(transaction.connection, trial_id)
        status = status_in(transaction)
        for table in (records, connections):
            transaction.connection.execute(table.delete().where(table.c.trial_id == trial_id))
        transaction.apply(RedcapDisconnected(project_id=status.project_id, unwritten=status.unwritten, reason=reason))


def triggered_trial(database: Database, secret: str) -> str:
    row = database.first(sa.select(connections.c.trial_id).where(connections.c.trigger_hash == secret_hash(secret)))
    if row is None:
        raise NotFound("Unknown trigger. An admin can make a new URL for it.")
    return str(row["trial_id"])


def hear_trigger(database: Database, trial_id: str, form: Mapping[str, str]) -> None:
    """Mark the named record as due. A trigger is unsigned, so nothing else in it is believed."""
    with database.write() as connection:
        row = queue.lock_existing(connection, trial_id)
        if "record" not in form:  # Somebody is testing the URL.
            return
        if form.get("project_id") != row["plan"]["project_id"]:
            raise Conflict("This trigger is for another project. A copy of a project keeps the original's URL.")
        waiting = sa.select(sa.func.count()).where(records.c.trial_id == trial_id, records.c.urgent)
        if connection.scalars(waiting).one() < MAX_URGENT:
            queue.mark_due(connection, trial_id, [form["record"]], urgent=True)
        queue.update_connection(connection, trial_id, last_trigger_at=timestamp())
