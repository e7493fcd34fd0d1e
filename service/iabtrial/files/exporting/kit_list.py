"""A trial's kits as a CSV file, for the packer."""

import csv
import io
from typing import IO

from iabtrial.domain.roles import Actor
from iabtrial.files.importing.kit_list import _NAMES
from iabtrial.files.tables.cells import escape
from iabtrial.store.database import Database
from iabtrial.trials.stock import every_kit


def write_kit_list(database: Database, actor: Actor, trial_id: str, file: IO[bytes]) -> None:
    """CSV, with every kit at the actor's sites."""
    text = io.TextIOWrapper(file, "utf-8", newline="")
    writer = csv.writer(text)
    writer.writerow(_NAMES)
    try:
        for kit in every_kit(database, actor, trial_id):
            writer.writerow([escape(getattr(kit, name) or "") for name in _NAMES])
    finally:
        text.detach()
