"""Sites' rules and running counts, and indexes of the ledger and of what is due. No ledger entry is touched."""

import json
import unicodedata
from collections import Counter, defaultdict
from typing import Any

import regex
import sqlalchemy as sa
from alembic import op

revision = "0009"
down_revision = "0008"

_COUNTED = ("trial_id", "site", "status", "assigned_at", "treatment", "outcome", "strata", "covariates")
_assignments = sa.table("assignments", *map(sa.column, _COUNTED))
_ledger = sa.table("ledger", *map(sa.column, ("chain", "position", "data")))
_BATCH = 5000
_SCALE = 2**100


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
    tallies: dict[tuple[str, str], Counter[str]] = defaultdict(Counter)
    for row in connection.execute(sa.select(_assignments)):
        _count(row, tallies[row.trial_id, _fold(row.site or "")])
    for (trial, site), tally in tallies.items():
        counts = {name: count for name, count in tally.items() if count}
        text = json.dumps(counts, sort_keys=True, separators=(",", ":"))
        connection.execute(table.insert(), {"trial_id": trial, "site_key": site, "counts": text})


def _count(participant: Any, tally: Counter[str]) -> None:
    """Add a participant's row to their site's counts."""
    tally["enrolled"] += 1
    tally[f"status\t{participant.status}"] += 1
    if participant.status == "in_error":
        return
    tally[f"month\t{participant.assigned_at[:7]}"] += 1
    if participant.status == "pending":
        tally[f"pending\t{participant.assigned_at[:10]}"] += 1
    if participant.treatment is not None:
        tally["treatments"] += 1
    if participant.outcome is not None:
        tally["outcomes"] += 1
    for factor, level in json.loads(participant.strata).items():
        tally[f"stratum\t{factor}\t{level}"] += 1
    for name, value in json.loads(participant.covariates).items():
        if isinstance(value, str):
            tally[f"covariate\t{name}\t{value}"] += 1
        else:
            scaled = round(value * _SCALE)
            tally[f"number\t{name}\tcount"] += 1
            tally[f"number\t{name}\tsum"] += scaled
            tally[f"number\t{name}\tsquares"] += scaled**2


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
    lookalikes = known[_lookalike_key(named)]
    if "sequence" in data:
        lookalikes[_fold(named)] = data["sequence"]
    if len(lookalikes) == 1:
        return next(iter(lookalikes.values()))
    return lookalikes.get(_fold(named))


def _lookalike_key(text: str) -> str:
    """The ID without case, invisible characters, kinds of dash and of space, or the script of its digits."""
    if text.isascii():
        return " ".join(text.lower().split())
    visible = regex.sub(r"[\p{Default_Ignorable_Code_Point}\p{Format}]", "", text)
    key = _fold(visible)
    key = regex.sub(r"\p{Dash}", "-", key)
    key = regex.sub(r"\p{Decimal_Number}", lambda digit: str(unicodedata.decimal(digit[0], digit[0])), key)
    return regex.sub(r"[\p{White_Space}\N{BRAILLE PATTERN BLANK}]+", " ", key).strip()


def _fold(text: str) -> str:
    if text.isascii():
        return text.strip().lower()
    return unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", text).casefold()).strip()
