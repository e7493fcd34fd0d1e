"""Kits, those that each participant was given and took, and the right to break the code."""

import sqlalchemy as sa
from alembic import op

revision = "0011"
down_revision = "0010"


def upgrade() -> None:
    key = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")
    op.create_table(
        "kits",
        sa.Column("trial_id", key, sa.ForeignKey("trials.id"), primary_key=True),
        sa.Column("code_key", key, primary_key=True),
        sa.Column("code", sa.Text, nullable=False),
        sa.Column("arm", key, nullable=False),
        sa.Column("site", sa.Text),
        sa.Column("site_key", key, nullable=False),
        sa.Column("expires", sa.Text),
        sa.Column("usable_until", key, nullable=False),
        sa.Column("rank", sa.BigInteger, nullable=False),
        sa.Column("status", key, nullable=False),
        sa.Column("shelf", key),
        sa.Column("holder", sa.BigInteger),
        sa.Column("taken_by", sa.Text, nullable=False),
    )
    op.create_index("ix_kits_shelf", "kits", ["shelf", "rank", "code_key", "usable_until"])
    op.add_column("trials", sa.Column("kits_loaded", sa.Integer, nullable=False, server_default="0"))
    op.add_column("trials", sa.Column("kits_cleared_on", sa.Text))
    op.add_column("assignments", sa.Column("kits", sa.Text, nullable=False, server_default="[]"))
    op.add_column("assignments", sa.Column("kit_taken", sa.Text))
    op.add_column("assignments", sa.Column("salt", sa.Text, nullable=False, server_default=""))
    for table in ("tokens", "roles"):
        op.add_column(table, sa.Column("code_break", sa.Boolean, nullable=False, server_default=sa.false()))
