"""REDCap connections and their outbox."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    key = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")
    op.create_table(
        "redcap_connections",
        sa.Column("trial_id", key, sa.ForeignKey("trials.id"), primary_key=True),
        sa.Column("plan", sa.Text, nullable=False),
        sa.Column("arm_target", key, nullable=False),
        sa.Column("sealed_token", sa.Text, nullable=False),
        sa.Column("trigger_hash", key, nullable=False),
        sa.Column("connected_at", sa.Text, nullable=False),
        sa.Column("ledger_position", sa.BigInteger, nullable=False),
        sa.Column("last_trigger_at", sa.Text),
        sa.Column("last_poll_at", sa.Text),
        sa.Column("poll_at", key, nullable=False),
        sa.Column("full_poll_at", key, nullable=False),
        sa.Column("failures", sa.Integer, nullable=False),
        sa.Column("error", sa.Text),
        sa.Column("retry_at", key),
        sa.Column("lease", key),
        sa.Column("lease_until", key),
        sa.UniqueConstraint("arm_target", name="uq_redcap_connections_arm_target"),
        sa.UniqueConstraint("trigger_hash", name="uq_redcap_connections_trigger"),
    )
    op.create_table(
        "redcap_records",
        sa.Column("trial_id", key, sa.ForeignKey("redcap_connections.trial_id"), primary_key=True),
        sa.Column("record", key, primary_key=True),
        sa.Column("participant_key", key, nullable=False),
        sa.Column("due_at", key),
        sa.Column("urgent", sa.Boolean, nullable=False),
        sa.Column("delivery", key),
        sa.Column("attempts", sa.Integer, nullable=False),
        sa.Column("write_error", sa.Text),
        sa.Column("agreed", sa.Text, nullable=False),
        sa.Column("settled", sa.Text, nullable=False),
        sa.Column("problems", sa.Text, nullable=False),
        sa.Column("troubled", sa.Boolean, nullable=False),
    )
    op.create_index("ix_redcap_records_due", "redcap_records", ["trial_id", "urgent", "due_at"])
    op.create_index("ix_redcap_records_participant", "redcap_records", ["trial_id", "participant_key"])
    op.create_index("ix_redcap_records_troubled", "redcap_records", ["trial_id", "troubled", "record"])
