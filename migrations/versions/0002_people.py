"""People, their roles and their sign-ins."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    key = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")
    op.create_table(
        "people",
        sa.Column("id", key, primary_key=True),
        sa.Column("name", sa.Text, nullable=False),
        sa.Column("username", sa.Text, nullable=False),
        sa.Column("username_key", key, nullable=False),
        sa.Column("admin", sa.Boolean, nullable=False),
        sa.Column("password_hash", sa.Text),
        sa.Column("link_hash", key),
        sa.Column("link_expires_at", key),
        sa.Column("created_at", sa.Text, nullable=False),
        sa.Column("disabled_at", sa.Text),
        sa.UniqueConstraint("username_key", name="uq_people_username"),
        sa.UniqueConstraint("link_hash", name="uq_people_link"),
    )
    op.create_table(
        "roles",
        sa.Column("person_id", key, sa.ForeignKey("people.id"), primary_key=True),
        sa.Column("trial_id", key, sa.ForeignKey("trials.id"), primary_key=True),
        sa.Column("role", sa.Text, nullable=False),
        sa.Column("site", sa.Text),
    )
    op.create_table(
        "sessions",
        sa.Column("hash", key, primary_key=True),
        sa.Column("person_id", key, sa.ForeignKey("people.id"), nullable=False),
        sa.Column("created_at", key, nullable=False),
        sa.Column("seen_at", key, nullable=False),
        sa.Column("unblinded_trial", sa.Text),
        sa.Column("unblinded_at", sa.Text),
    )
    op.create_index("ix_sessions_person", "sessions", ["person_id"])
    op.create_table(
        "sign_in_attempts",
        sa.Column("id", key, primary_key=True),
        sa.Column("username_hash", key, nullable=False),
        sa.Column("address_hash", key, nullable=False),
        sa.Column("at", key, nullable=False),
    )
