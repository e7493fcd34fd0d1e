"""How far each planned trial has come."""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"


def upgrade() -> None:
    op.add_column("trials", sa.Column("progress", sa.Text, nullable=False, server_default="null"))
