"""REDCap connections, and the queue of their records that is also the outbox."""

from sqlalchemy import BigInteger, Boolean, Column, ForeignKey, Index, Integer, Table, Text, UniqueConstraint, true

from iabtrial.store.tables.base import Json, Key, metadata

connections = Table(
    "redcap_connections",
    metadata,
    Column("trial_id", Key, ForeignKey("trials.id"), primary_key=True),
    Column("plan", Json, nullable=False),
    Column("arm_target", Key, nullable=False),
    Column("sealed_token", Text, nullable=False),
    Column("trigger_hash", Key, nullable=False),
    Column("connected_at", Text, nullable=False),
    Column("ledger_position", BigInteger, nullable=False),
    Column("last_trigger_at", Text),
    Column("last_poll_at", Text),
    Column("poll_at", Key, nullable=False),
    Column("full_poll_at", Key, nullable=False),
    Column("failures", Integer, nullable=False),
    Column("error", Text),
    Column("retry_at", Key),
    Column("lease", Key),
    Column("lease_until", Key),
    UniqueConstraint("arm_target", name="uq_redcap_connections_arm_target"),
    UniqueConstraint("trigger_hash", name="uq_redcap_connections_trigger"),
)

records = Table(
    "redcap_records",
    metadata,
    Column("trial_id", Key, ForeignKey("redcap_connections.trial_id"), primary_key=True),
    Column("record", Key, primary_key=True),
    Column("participant_key", Key, nullable=False),
    Column("due_at", Key),
    Column("urgent", Boolean, nullable=False),
    Column("delivery", Key),
    Column("attempts", Integer, nullable=False),
    Column("write_error", Text),
    Column("agreed", Json, nullable=False),
    Column("settled", Json, nullable=False),
    Column("problems", Json, nullable=False),
    Column("troubled", Boolean, nullable=False),
    Column("was_screened", Boolean, nullable=False, server_default=true()),
    Index("ix_redcap_records_due", "trial_id", "urgent", "due_at"),
    Index("ix_redcap_records_participant", "trial_id", "participant_key"),
    Index("ix_redcap_records_troubled", "trial_id", "troubled", "record"),
)
