"""People, their roles and their sign-ins."""

from sqlalchemy import Boolean, Column, ForeignKey, Index, Table, Text, UniqueConstraint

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
    Index("ix_sessions_person", "person_id"),
)

attempts = Table(
    "sign_in_attempts",
    metadata,
    Column("id", Key, primary_key=True),
    Column("username_hash", Key, nullable=False),
    Column("address_hash", Key, nullable=False),
    Column("at", Key, nullable=False),
)
