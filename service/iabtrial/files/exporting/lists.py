"""A trial's audit trail and its kit list, as CSV files."""

import codecs
import csv
from typing import IO

from iabtrial.domain.roles import Actor
from iabtrial.files.importing.kit_list import KIT_HEADINGS
from iabtrial.files.tables.cells import escape
from iabtrial.store.database import Database
from iabtrial.trials.audit import AuditFilter, whole_audit_trail
from iabtrial.trials.stock import every_kit

_AUDIT_COLUMNS = ("position", "at", "actor", "actor_id", "kind", "data", "hash")


def write_audit_trail(database: Database, actor: Actor, trial_id: str, wanted: AuditFilter, file: IO[bytes]) -> None:
    writer = csv.writer(codecs.getwriter("utf-8")(file))
    writer.writerow(_AUDIT_COLUMNS)
    for entry in whole_audit_trail(database, actor, trial_id, wanted):
        row = {**entry, "actor": escape(entry["actor"])}
        writer.writerow(row[name] for name in _AUDIT_COLUMNS)


def write_kit_list(database: Database, actor: Actor, trial_id: str, file: IO[bytes]) -> None:
    """Every kit at the actor's sites, in the columns from which a kit list is loaded."""
    writer = csv.writer(codecs.getwriter("utf-8")(file))
    writer.writerow(KIT_HEADINGS)
    for kit in every_kit(database, actor, trial_id):
        writer.writerow([escape(getattr(kit, name) or "") for name in KIT_HEADINGS])
