"""Each trial's format, the key under which IDs read the same, and the states that lie under a participant's marks."""

import json
import unicodedata

import regex
import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"

_assignments = sa.table(
    "assignments", *map(sa.column, ("trial_id", "sequence", "participant_id", "lookalike_key", "covered"))
)
_ledger = sa.table("ledger", *map(sa.column, ("chain", "position", "kind", "data")))
_UPDATE = _assignments.update().where(
    _assignments.c.trial_id == sa.bindparam("trial"), _assignments.c.sequence == sa.bindparam("number")
)


def upgrade() -> None:
    key = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")
    op.add_column("trials", sa.Column("format", sa.Integer, nullable=False, server_default="1"))
    op.add_column("trials", sa.Column("defaulted", sa.Text, nullable=False, server_default="null"))
    op.add_column("assignments", sa.Column("lookalike_key", key, nullable=False, server_default=""))
    op.add_column("assignments", sa.Column("covered", sa.Text, nullable=False, server_default="[]"))
    _fill_lookalike_keys(op.get_bind())
    _fill_covered(op.get_bind())
    op.create_index("ix_assignments_lookalike", "assignments", ["trial_id", "lookalike_key"])


def _fill_lookalike_keys(connection: sa.Connection) -> None:
    query = sa.select(_assignments.c.trial_id, _assignments.c.sequence, _assignments.c.participant_id)
    rows = []
    for trial, number, participant_id in connection.execute(query):
        rows.append({"trial": trial, "number": number, "lookalike_key": _lookalike_key(participant_id)})
    if rows:
        connection.execute(_UPDATE, rows)


def _fill_covered(connection: sa.Connection) -> None:
    marks = _ledger.c.kind.in_(["withdrawn", "marked_in_error", "reinstated"])
    query = sa.select(_ledger.c.chain, _ledger.c.kind, _ledger.c.data).where(marks).order_by(_ledger.c.position)
    covered: dict[tuple[str, int], list[str]] = {}
    for trial, kind, text in connection.execute(query):
        change = json.loads(text)
        states = covered.setdefault((trial, change["sequence"]), [])
        if kind == "reinstated":  # Under format 1, this undid every mark.
            states.clear()
        else:
            states.append(change["before"]["status"])
    for (trial, number), states in covered.items():
        text = json.dumps(states, separators=(",", ":"))
        connection.execute(_UPDATE, {"trial": trial, "number": number, "covered": text})


def _lookalike_key(text: str) -> str:
    """The ID without case, invisible characters, kinds of dash and of space, or the script of its digits."""
    if text.isascii():
        return " ".join(text.lower().split())
    visible = regex.sub(r"[\p{Default_Ignorable_Code_Point}\p{Format}]", "", text)
    key = unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", visible).casefold()).strip()
    key = regex.sub(r"\p{Dash}", "-", key)
    key = regex.sub(r"\p{Decimal_Number}", lambda digit: str(unicodedata.decimal(digit[0], digit[0])), key)
    return regex.sub(r"[\p{White_Space}\N{BRAILLE PATTERN BLANK}]+", " ", key).strip()
