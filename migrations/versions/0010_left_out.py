"""Running sums of those who have an outcome but are outside the effects. A stop must hold with them too."""

import json
from collections import defaultdict
from functools import cache, reduce
from math import sqrt
from typing import Any

import numpy as np
import sqlalchemy as sa
from alembic import op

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
            summed = _totals(rows, design["arms"])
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


def _totals(rows: list[Any], arms: list[str]) -> Any:
    """For k = 0, 1, 2, the Σ f·yᵏ of each feature f, in fixed point: 40 bits for a feature and 100 for an outcome."""
    totals: Any = 0
    for row in rows:
        features = _features(arms.index(row.arm), np.array(json.loads(row.target)))
        fixed_features = [round(feature * 2.0**40) for feature in features]
        outcome = round(row.outcome * 2.0**100)
        # Arrays of objects keep Python's unbounded integers.
        totals += np.outer(np.array([1, outcome, outcome**2], object), np.array(fixed_features, object))
    return totals.tolist()


def _features(arm: int, target: Any) -> list[float]:
    """1, then the upper triangle of v·vᵀ. v is the instrument, but its first entry says whether the arm was random."""
    v = _instrument(arm, target)
    v[0] = v.any()
    rows, columns = np.triu_indices(len(v))
    return [1.0, *(v[rows] * v[columns]).tolist()]


def _instrument(arm: int, target: Any) -> Any:
    """V^(−1/2)(e_arm − π) with V = diag(π) − ππᵀ. The order of the additions decides the last bits, so it is fixed."""
    if target[arm] <= 0:
        return np.zeros(len(target))
    shifts, weights = _quadrature()
    share = target[:, None] / (target[:, None] + shifts)
    share *= weights / (target[arm] + shifts) / reduce(np.add, share)
    instrument = -reduce(np.add, share.T)
    instrument[arm] = 0
    instrument[arm] = -reduce(np.add, instrument)
    return instrument


@cache
def _quadrature() -> tuple[Any, Any]:
    """16 shifts τ and weights w with Σ w / (λ + τ) ≈ λ^(−1/2) for λ from `low` to `high`."""
    low, high = 1e-5, 0.5
    a, b = sqrt(low), sqrt(high)
    products = []
    for _ in range(5):
        products.append(a * b)
        a, b = sqrt(a * b), (a + b) / 2
    nodes = [sqrt(products.pop())]
    for product in reversed(products):
        upper = [sqrt(x * x + product) + x for x in nodes]
        nodes = upper + [product / t for t in upper]
    shifts = np.array(nodes) * np.array(nodes)
    return shifts, np.sqrt((shifts + low) * (shifts + high)) / (len(nodes) * b)
