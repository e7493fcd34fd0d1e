"""Mail that is waiting, how far each ledger has been followed, and the jobs that do both."""

from sqlalchemy import BigInteger, Column, ForeignKey, Index, Integer, Table, Text

from iabtrial.store.tables.base import Json, Key, metadata

# A row says what to tell whom. It holds no text, link or arm: those are worked out when it is sent.
letters = Table(
    "mail_letters",
    metadata,
    Column("id", Key, primary_key=True),
    Column("kind", Key, nullable=False),
    Column("person_id", Key, ForeignKey("people.id"), nullable=False),
    Column("trial_id", Key, ForeignKey("trials.id")),
    Column("about", Json, nullable=False),
    Column("created_at", Key, nullable=False),
    Column("due_at", Key, nullable=False),
    Column("attempts", Integer, nullable=False),
    Column("error", Text),
    Index("ix_mail_letters_due", "due_at"),
)

reset_requests = Table(
    "mail_reset_requests",
    metadata,
    Column("id", Key, primary_key=True),
    Column("email", Key, nullable=False),
)

positions = Table(
    "mail_positions",
    metadata,
    Column("trial_id", Key, ForeignKey("trials.id"), primary_key=True),
    Column("ledger_position", BigInteger, nullable=False),
)

# The harm alert, as the mail last found it. It is a result, so only monitors' pages read it.
harm_checks = Table(
    "harm_checks",
    metadata,
    Column("trial_id", Key, ForeignKey("trials.id"), primary_key=True),
    Column("ledger_position", BigInteger, nullable=False),
    Column("standing", Json, nullable=False),  # The treatments that raise it.
    Column("raised_at", Json, nullable=False),  # When each treatment last began to.
    Column("told", Json, nullable=False),  # By monitor, those of `standing` that they were written to about.
)

jobs = Table(
    "mail_jobs",
    metadata,
    Column("job", Key, primary_key=True),
    Column("failures", Integer, nullable=False),
    Column("error", Text),
    Column("retry_at", Key),
    Column("lease", Key),
    Column("lease_until", Key),
)
