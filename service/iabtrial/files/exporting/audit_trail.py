"""A trial's audit trail as a CSV file."""

import codecs
import csv
from typing import IO

from iabtrial.domain.roles import Actor
from iabtrial.files.tables.cells import escape
from iabtrial.store.database import Database
from iabtrial.trials.audit import AuditFilter, whole_audit_trail

_COLUMNS = ("position", "at", "actor", "actor_id", "kind", "data", "hash")


def write_audit_trail(database: Database, actor: Actor, trial_id: str, wanted: AuditFilter, file: IO[bytes]) -> None:
    writer = csv.writer(codecs.getwriter("utf-8")(file))
    writer.writerow(_COLUMNS)
    for entry in whole_audit_trail(database, actor, trial_id, wanted):
        row = {**entry, "actor": escape(entry["actor"])}
        writer.writerow(row[name] for name in _COLUMNS)
