"""Each participant's covariates and eligibility, and what was corrected of their baseline."""

import sqlalchemy as sa
from alembic import op

revision = "0007"
down_revision = "0006"


def upgrade() -> None:
    op.add_column("assignments", sa.Column("covariates", sa.Text, nullable=False, server_default="{}"))
    op.add_column("assignments", sa.Column("eligibility", sa.Text, nullable=False, server_default="{}"))
    op.add_column("assignments", sa.Column("superseded", sa.Text, nullable=False, server_default="[]"))
