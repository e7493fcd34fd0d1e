"""Sites' rules and running counts, and indexes of the ledger and of what is due. No ledger entry is touched."""

import json
from collections import defaultdict
from types import SimpleNamespace
from typing import Any

import sqlalchemy as sa
from alembic import op

from iabtrial.domain.identifiers import lookalike_key
from iabtrial.domain.participants.sites import SiteCounts, add_to, site_key, terms_of
from iabtrial.text import canonical, fold

revision = "0009"
down_revision = "0008"

_COUNTED = ("trial_id", "site", "status", "assigned_at", "treatment", "outcome", "strata", "covariates")
_assignments = sa.table("assignments", *map(sa.column, _COUNTED))
_ledger = sa.table("ledger", *map(sa.column, ("chain", "position", "data")))
_BATCH = 5000


def upgrade() -> None:
    connection = op.get_bind()
    key = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")
    op.add_column("trials", sa.Column("site_rules", sa.Text, nullable=False, server_default="{}"))
    tallies = op.create_table(
        "tallies",
        sa.Column("trial_id", key, sa.ForeignKey("trials.id"), primary_key=True),
        sa.Column("site_key", key, primary_key=True),
        sa.Column("counts", sa.Text, nullable=False),
    )
    mentions = op.create_table(
        "mentions",
        sa.Column("trial_id", key, primary_key=True),
        sa.Column("sequence", sa.BigInteger, primary_key=True),
        sa.Column("position", sa.BigInteger, primary_key=True),
        sqlite_with_rowid=False,
    )
    _fill_tallies(connection, tallies)
    for trial in connection.scalars(sa.text("SELECT id FROM trials")).all():
        _fill_mentions(connection, mentions, trial)

    if connection.dialect.name == "postgresql":  # Only the collation changes, so no row is rewritten.
        for table, column in (("ledger", "at"), ("ledger", "actor_id"), ("assignments", "assigned_at")):
            op.alter_column(table, column, type_=sa.Text(collation="C"))
    op.create_index("ix_ledger_actor", "ledger", ["chain", "actor_id", "at", "position"])
    op.create_index("ix_ledger_at", "ledger", ["chain", "at", "position"])
    due = ["status", "assigned_at", "sequence"]
    op.create_index("ix_assignments_due", "assignments", ["trial_id", *due])
    op.create_index("ix_assignments_site_due", "assignments", ["trial_id", "site_key", *due])


def _fill_tallies(connection: sa.Connection, table: sa.Table) -> None:
    tallies: dict[tuple[str, str], SiteCounts] = defaultdict(dict)
    for row in connection.execute(sa.select(_assignments)).mappings():
        parsed = {name: json.loads(row[name]) for name in ("strata", "covariates")}
        participant = SimpleNamespace(**dict(row) | parsed)
        add_to(tallies[row["trial_id"], site_key(row["site"])], terms_of(participant))
    for (trial, site), tally in tallies.items():
        connection.execute(table.insert(), {"trial_id": trial, "site_key": site, "counts": canonical(tally)})


def _fill_mentions(connection: sa.Connection, table: sa.Table, trial: str) -> None:
    query = sa.select(_ledger.c.position, _ledger.c.data).where(_ledger.c.chain == trial).order_by(_ledger.c.position)
    known: dict[str, dict[str, int]] = defaultdict(dict)
    last = 0
    while entries := connection.execute(query.where(_ledger.c.position > last).limit(_BATCH)).all():
        rows = []
        for position, text in entries:
            sequence = _mentioned(json.loads(text), known)
            if sequence is not None:
                rows.append({"trial_id": trial, "sequence": sequence, "position": position})
        if rows:
            connection.execute(table.insert(), rows)
        last = entries[-1].position


def _mentioned(data: dict[str, Any], known: dict[str, dict[str, int]]) -> int | None:
    """`known` has the sequence number of everyone so far, by lookalike key and then by folded ID."""
    named = data.get("participant_id") or data.get("record")
    if named is None:
        return None
    lookalikes = known[lookalike_key(named)]
    if "sequence" in data:
        lookalikes[fold(named)] = data["sequence"]
    if len(lookalikes) == 1:
        return next(iter(lookalikes.values()))
    return lookalikes.get(fold(named))
