"""Running sums of those who have an outcome but are outside the effects. A stop must hold with them too."""

import json
from collections import defaultdict
from typing import Any

import numpy as np
import sqlalchemy as sa
from alembic import op

from iabtrial.stats.inference import moment_features
from iabtrial.stats.sums import totals

revision = "0010"
down_revision = "0009"

_trials = sa.table("trials", sa.column("id"), sa.column("design"))
_assignments = sa.table("assignments", *map(sa.column, ("trial_id", "arm", "treatment", "outcome", "status", "target")))
_sums = sa.table("sums", *map(sa.column, ("trial_id", "kind", "cell", "totals")))


def upgrade() -> None:
    connection = op.get_bind()
    for trial, text in connection.execute(sa.select(_trials)).all():
        design = json.loads(text)
        for cell, rows in _left_out(connection, trial, design["arms"], design["off_protocol"]).items():
            arms = np.array([design["arms"].index(row.arm) for row in rows])
            features = moment_features(arms, np.array([json.loads(row.target) for row in rows]))
            summed = totals(features, [row.outcome for row in rows], [1] * len(rows))
            values = {"trial_id": trial, "kind": "left_out", "cell": cell}
            connection.execute(_sums.insert(), values | {"totals": json.dumps(summed, separators=(",", ":"))})


def _left_out(connection: sa.Connection, trial: str, arms: list[str], off_protocol: str) -> dict[int, list[Any]]:
    """By cell: the arm assigned, and the treatment that they are kept in under."""
    columns = _assignments.c
    reasons = [columns.status == "in_error", columns.treatment.is_(None)]
    if off_protocol == "exclude":
        reasons.append(columns.treatment == "off_protocol")
    query = sa.select(_assignments).where(columns.trial_id == trial, columns.outcome.is_not(None), sa.or_(*reasons))
    cells = defaultdict(list)
    for row in connection.execute(query):
        taken = 0 if row.treatment == "off_protocol" else arms.index(row.treatment or row.arm)
        cells[arms.index(row.arm) * len(arms) + taken].append(row)
    return cells
