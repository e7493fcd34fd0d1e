"""People, their roles and their sign-ins."""

from sqlalchemy import Boolean, Column, ForeignKey, Index, Integer, Table, Text, UniqueConstraint, false

from iabtrial.store.tables.base import Key, metadata

people = Table(
    "people",
    metadata,
    Column("id", Key, primary_key=True),
    Column("name", Text, nullable=False),
    Column("username", Text, nullable=False),
    Column("username_key", Key, nullable=False),
    Column("admin", Boolean, nullable=False),
    Column("password_hash", Text),
    Column("link_hash", Key),
    Column("link_expires_at", Key),
    Column("created_at", Text, nullable=False),
    Column("disabled_at", Text),
    Column("email", Key),
    Column("entrusted_to", Text),
    Column("factor_required", Boolean, nullable=False, server_default=false()),
    Column("factor_secret", Text),
    Column("factor_step", Integer),  # The time step of the last code that was accepted.
    Column("recovery_hashes", Text, nullable=False, server_default="[]"),
    Index("uq_people_email", "email", unique=True),
    UniqueConstraint("username_key", name="uq_people_username"),
    UniqueConstraint("link_hash", name="uq_people_link"),
)

roles = Table(
    "roles",
    metadata,
    Column("person_id", Key, ForeignKey("people.id"), primary_key=True),
    Column("trial_id", Key, ForeignKey("trials.id"), primary_key=True),
    Column("role", Text, nullable=False),
    Column("site", Text),
    Column("more_sites", Text, nullable=False, server_default="[]"),
    Column("code_break", Boolean, nullable=False, server_default=false()),
)

sessions = Table(
    "sessions",
    metadata,
    Column("hash", Key, primary_key=True),
    Column("person_id", Key, ForeignKey("people.id"), nullable=False),
    Column("created_at", Key, nullable=False),
    Column("seen_at", Key, nullable=False),
    Column("unblinded_trial", Text),
    Column("unblinded_at", Text),
    Column("began", Text, nullable=False, server_default="demo"),
    Column("awaits_code", Boolean, nullable=False, server_default=false()),
    Column("confirmed_at", Text),
    Column("offered_factor", Text),
    Index("ix_sessions_person", "person_id"),
)

sign_ons = Table(
    "sign_ons",
    metadata,
    Column("state_hash", Key, primary_key=True),
    Column("browser_hash", Key, nullable=False),
    Column("nonce", Text, nullable=False),
    Column("verifier", Text, nullable=False),
    Column("again", Boolean, nullable=False),
    Column("onward", Text, nullable=False),
    Column("created_at", Key, nullable=False),
)

attempts = Table(
    "sign_in_attempts",
    metadata,
    Column("id", Key, primary_key=True),
    Column("username_hash", Key, nullable=False),
    Column("address_hash", Key, nullable=False),
    Column("at", Key, nullable=False),
)
