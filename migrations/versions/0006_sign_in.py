"""Several sites for a role, email addresses, second factors, single sign-on, and how each session began."""

import sqlalchemy as sa
from alembic import op

revision = "0006"
down_revision = "0005"


def upgrade() -> None:
    key = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")
    op.add_column("roles", sa.Column("more_sites", sa.Text, nullable=False, server_default="[]"))

    op.add_column("people", sa.Column("email", key))
    op.add_column("people", sa.Column("entrusted_to", sa.Text))
    op.add_column("people", sa.Column("factor_required", sa.Boolean, nullable=False, server_default=sa.false()))
    op.add_column("people", sa.Column("factor_secret", sa.Text))
    op.add_column("people", sa.Column("factor_step", sa.Integer))
    op.add_column("people", sa.Column("recovery_hashes", sa.Text, nullable=False, server_default="[]"))
    op.create_index("uq_people_email", "people", ["email"], unique=True)

    op.add_column("sessions", sa.Column("began", sa.Text, nullable=False, server_default="demo"))
    op.add_column("sessions", sa.Column("awaits_code", sa.Boolean, nullable=False, server_default=sa.false()))
    op.add_column("sessions", sa.Column("confirmed_at", sa.Text))
    op.add_column("sessions", sa.Column("offered_factor", sa.Text))
    # Setting a password ends every session, so a stored session began with one exactly if its person has one.
    op.execute(
        "UPDATE sessions SET began = 'password' "
        "WHERE person_id IN (SELECT id FROM people WHERE password_hash IS NOT NULL)"
    )

    op.create_table(
        "sign_ons",
        sa.Column("state_hash", key, primary_key=True),
        sa.Column("browser_hash", key, nullable=False),
        sa.Column("nonce", sa.Text, nullable=False),
        sa.Column("verifier", sa.Text, nullable=False),
        sa.Column("again", sa.Boolean, nullable=False),
        sa.Column("onward", sa.Text, nullable=False),
        sa.Column("created_at", key, nullable=False),
    )
