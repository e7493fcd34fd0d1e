"""Trials, assignments, running state, tokens and the append-only ledger."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def upgrade() -> None:
    key = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")
    op.create_table(
        "trials",
        sa.Column("id", key, primary_key=True),
        sa.Column("created_at", sa.Text, nullable=False),
        sa.Column("design", sa.Text, nullable=False),
        sa.Column("secret", sa.Text, nullable=False),
        sa.Column("status", sa.Text, nullable=False),
        sa.Column("amendment", sa.Integer, nullable=False),
        sa.Column("closed_arms", sa.Text, nullable=False),
        sa.Column("crossings", sa.Text, nullable=False),
        sa.Column("assigned", sa.Text, nullable=False),
        sa.Column("ledger_length", sa.BigInteger, nullable=False),
        sa.Column("ledger_head", sa.Text, nullable=False),
    )
    op.create_table(
        "assignments",
        sa.Column("trial_id", key, sa.ForeignKey("trials.id"), primary_key=True),
        sa.Column("sequence", sa.BigInteger, primary_key=True),
        sa.Column("assignment_id", key, nullable=False),
        sa.Column("participant_id", sa.Text, nullable=False),
        sa.Column("participant_key", key, nullable=False),
        sa.Column("site", sa.Text),
        sa.Column("site_key", key),
        sa.Column("strata", sa.Text, nullable=False),
        sa.Column("arm", sa.Text, nullable=False),
        sa.Column("probabilities", sa.Text, nullable=False),
        sa.Column("target", sa.Text, nullable=False),
        sa.Column("assigned_at", sa.Text, nullable=False),
        sa.Column("treatment", sa.Text),
        sa.Column("outcome", sa.Double),
        sa.Column("status", key, nullable=False),
        sa.Column("revision", sa.Integer, nullable=False),
        sa.UniqueConstraint("assignment_id", name="uq_assignments_id"),
        sa.UniqueConstraint("trial_id", "participant_key", name="uq_assignments_participant"),
    )
    op.create_index("ix_assignments_status", "assignments", ["trial_id", "status", "sequence"])
    op.create_index("ix_assignments_site", "assignments", ["trial_id", "site_key", "sequence"])
    op.create_index("ix_assignments_site_status", "assignments", ["trial_id", "site_key", "status", "sequence"])
    op.create_table(
        "sums",
        sa.Column("trial_id", key, sa.ForeignKey("trials.id"), primary_key=True),
        sa.Column("kind", key, primary_key=True),
        sa.Column("cell", sa.Integer, primary_key=True),
        sa.Column("totals", sa.Text, nullable=False),
    )
    op.create_table(
        "blocks",
        sa.Column("trial_id", key, sa.ForeignKey("trials.id"), primary_key=True),
        sa.Column("stratum", key, primary_key=True),
        sa.Column("places", sa.Text, nullable=False),
    )
    op.create_table(
        "tokens",
        sa.Column("id", key, primary_key=True),
        sa.Column("name", sa.Text, nullable=False),
        sa.Column("role", sa.Text, nullable=False),
        sa.Column("trial_id", key, sa.ForeignKey("trials.id")),
        sa.Column("site", sa.Text),
        sa.Column("hash", key, nullable=False),
        sa.Column("created_at", sa.Text, nullable=False),
        sa.Column("revoked_at", sa.Text),
        sa.UniqueConstraint("hash", name="uq_tokens_hash"),
    )
    op.create_table(
        "ledger",
        sa.Column("chain", key, primary_key=True),
        sa.Column("position", sa.BigInteger, primary_key=True),
        sa.Column("at", sa.Text, nullable=False),
        sa.Column("actor", sa.Text, nullable=False),
        sa.Column("actor_id", sa.Text, nullable=False),
        sa.Column("kind", key, nullable=False),
        sa.Column("data", sa.Text, nullable=False),
        sa.Column("hash", sa.Text, nullable=False),
    )
    op.create_index("ix_ledger_kind", "ledger", ["chain", "kind", "position"])
    if op.get_bind().dialect.name == "postgresql":
        op.execute(
            "CREATE FUNCTION refuse_ledger_change() RETURNS trigger LANGUAGE plpgsql AS "
            "$$ BEGIN RAISE EXCEPTION 'the ledger is append-only'; END $$"
        )
        op.execute(
            "CREATE TRIGGER ledger_append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON ledger "
            "FOR EACH STATEMENT EXECUTE FUNCTION refuse_ledger_change()"
        )
        return
    # A batch rebuild of the table drops these triggers, so a migration that does one must make them again.
    refuse = "BEGIN SELECT RAISE(ABORT, 'the ledger is append-only'); END"
    op.execute(f"CREATE TRIGGER ledger_no_update BEFORE UPDATE ON ledger {refuse}")
    op.execute(f"CREATE TRIGGER ledger_no_delete BEFORE DELETE ON ledger {refuse}")
    # INSERT OR REPLACE deletes a row without firing the delete trigger.
    op.execute(
        "CREATE TRIGGER ledger_no_replace BEFORE INSERT ON ledger WHEN EXISTS "
        "(SELECT 1 FROM ledger WHERE chain = NEW.chain AND position = NEW.position) "
        f"OR EXISTS (SELECT 1 FROM ledger WHERE rowid = NEW.rowid) {refuse}"
    )
