"""Whether each participant's time ended in the event."""

import sqlalchemy as sa
from alembic import op

revision = "0012"
down_revision = "0011"


def upgrade() -> None:
    op.add_column("assignments", sa.Column("event", sa.Boolean))
