"""Whether a REDCap record was complete when its arm was sent."""

import sqlalchemy as sa
from alembic import op

revision = "0013"
down_revision = "0012"


def upgrade() -> None:
    op.add_column("redcap_records", sa.Column("was_complete", sa.Boolean, nullable=False, server_default=sa.true()))
