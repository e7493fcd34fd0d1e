"""Format 3: drop the running sums of times to an event, and note which REDCap records had been screened."""

import json

import sqlalchemy as sa
from alembic import op

revision = "0013"
down_revision = "0012"

_trials = sa.table("trials", sa.column("id"), sa.column("design"))
_sums = sa.table("sums", sa.column("trial_id"), sa.column("kind"))


def upgrade() -> None:
    op.add_column("redcap_records", sa.Column("was_screened", sa.Boolean, nullable=False, server_default=sa.true()))

    # Format 2 added every time, censored or not, to the `left_out` sums, and never read them.
    connection = op.get_bind()
    for trial, design in connection.execute(sa.select(_trials)).all():
        if json.loads(design)["outcome"]["kind"] == "time_to_event":
            connection.execute(_sums.delete().where(_sums.c.trial_id == trial, _sums.c.kind == "left_out"))
