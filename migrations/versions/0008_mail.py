"""Mail that is waiting, requests to reset a password, and the jobs that send them."""

import sqlalchemy as sa
from alembic import op

revision = "0008"
down_revision = "0007"


def upgrade() -> None:
    key = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")
    op.create_table(
        "mail_letters",
        sa.Column("id", key, primary_key=True),
        sa.Column("kind", key, nullable=False),
        sa.Column("person_id", key, sa.ForeignKey("people.id"), nullable=False),
        sa.Column("trial_id", key, sa.ForeignKey("trials.id")),
        sa.Column("about", sa.Text, nullable=False),
        sa.Column("created_at", key, nullable=False),
        sa.Column("due_at", key, nullable=False),
        sa.Column("attempts", sa.Integer, nullable=False),
        sa.Column("error", sa.Text),
    )
    op.create_index("ix_mail_letters_due", "mail_letters", ["due_at"])
    op.create_table(
        "mail_reset_requests",
        sa.Column("id", key, primary_key=True),
        sa.Column("email", key, nullable=False),
    )
    op.create_table(
        "mail_positions",
        sa.Column("trial_id", key, sa.ForeignKey("trials.id"), primary_key=True),
        sa.Column("ledger_position", sa.BigInteger, nullable=False),
    )
    op.create_table(
        "mail_jobs",
        sa.Column("job", key, primary_key=True),
        sa.Column("failures", sa.Integer, nullable=False),
        sa.Column("error", sa.Text),
        sa.Column("retry_at", key),
        sa.Column("lease", key),
        sa.Column("lease_until", key),
    )
