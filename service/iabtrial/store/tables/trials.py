"""Trials, their participants, kits and running state, tokens and the ledger."""

from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    Double,
    ForeignKey,
    Index,
    Integer,
    Table,
    Text,
    UniqueConstraint,
    false,
)

from iabtrial.store.tables.base import Json, Key, metadata

trials = Table(
    "trials",
    metadata,
    Column("id", Key, primary_key=True),
    Column("created_at", Text, nullable=False),
    Column("design", Text, nullable=False),
    Column("secret", Text, nullable=False),
    Column("status", Text, nullable=False),
    Column("amendment", Integer, nullable=False),
    Column("closed_arms", Json, nullable=False),
    Column("crossings", Json, nullable=False),
    Column("assigned", Json, nullable=False),
    Column("ledger_length", BigInteger, nullable=False),
    Column("ledger_head", Text, nullable=False),
    Column("format", Integer, nullable=False, server_default="1"),
    Column("defaulted", Json, nullable=False, server_default="null"),
    Column("progress", Json, nullable=False, server_default="null"),
    Column("site_rules", Json, nullable=False, server_default="{}"),
    Column("corrected_ids", Integer, nullable=False, server_default="0"),
    Column("kits_loaded", Integer, nullable=False, server_default="0"),
    Column("kits_cleared_on", Text),
)

assignments = Table(
    "assignments",
    metadata,
    Column("trial_id", Key, ForeignKey("trials.id"), primary_key=True),
    Column("sequence", BigInteger, primary_key=True),
    Column("assignment_id", Key, nullable=False),
    Column("participant_id", Text, nullable=False),
    Column("participant_key", Key, nullable=False),
    Column("site", Text),
    Column("site_key", Key),
    Column("strata", Json, nullable=False),
    Column("arm", Text, nullable=False),
    Column("probabilities", Json, nullable=False),
    Column("target", Json, nullable=False),
    Column("assigned_at", Key, nullable=False),
    Column("treatment", Text),
    Column("outcome", Double),
    Column("status", Key, nullable=False),
    Column("revision", Integer, nullable=False),
    Column("lookalike_key", Key, nullable=False, server_default=""),
    Column("covered", Json, nullable=False, server_default="[]"),
    Column("covariates", Json, nullable=False, server_default="{}"),
    Column("eligibility", Json, nullable=False, server_default="{}"),
    Column("superseded", Json, nullable=False, server_default="[]"),
    Column("twin_key", Key, nullable=False, server_default=""),
    Column("kits", Json, nullable=False, server_default="[]"),
    Column("kit_taken", Text),
    Column("salt", Text, nullable=False, server_default=""),
    Column("event", Boolean),
    UniqueConstraint("assignment_id", name="uq_assignments_id"),
    UniqueConstraint("trial_id", "participant_key", name="uq_assignments_participant"),
    Index("ix_assignments_lookalike", "trial_id", "lookalike_key"),
    Index("ix_assignments_twin", "trial_id", "twin_key"),
    Index("ix_assignments_status", "trial_id", "status", "sequence"),
    Index("ix_assignments_due", "trial_id", "status", "assigned_at", "sequence"),
    Index("ix_assignments_site_due", "trial_id", "site_key", "status", "assigned_at", "sequence"),
    Index("ix_assignments_site", "trial_id", "site_key", "sequence"),
    Index("ix_assignments_site_status", "trial_id", "site_key", "status", "sequence"),
)

former_ids = Table(
    "former_ids",
    metadata,
    Column("trial_id", Key, ForeignKey("trials.id"), primary_key=True),
    Column("lookalike_key", Key, primary_key=True),
    Column("sequence", BigInteger, primary_key=True),
)

sums = Table(
    "sums",
    metadata,
    Column("trial_id", Key, ForeignKey("trials.id"), primary_key=True),
    Column("kind", Key, primary_key=True),
    Column("cell", Integer, primary_key=True),
    Column("totals", Json, nullable=False),
)

blocks = Table(
    "blocks",
    metadata,
    Column("trial_id", Key, ForeignKey("trials.id"), primary_key=True),
    Column("stratum", Key, primary_key=True),
    Column("places", Json, nullable=False),
)

kits = Table(
    "kits",
    metadata,
    Column("trial_id", Key, ForeignKey("trials.id"), primary_key=True),
    Column("code_key", Key, primary_key=True),
    Column("code", Text, nullable=False),
    Column("arm", Key, nullable=False),
    Column("site", Text),
    Column("site_key", Key, nullable=False),
    Column("expires", Text),
    Column("usable_until", Key, nullable=False),
    Column("rank", BigInteger, nullable=False),
    Column("status", Key, nullable=False),
    Column("shelf", Key),  # Null unless it is in stock.
    Column("holder", BigInteger),
    Column("taken_by", Json, nullable=False),
    # It shares no first column with the primary key. Straight after a large list, PostgreSQL has no statistics by
    # which to choose between two indexes, and the wrong one reads every kit of the trial.
    Index("ix_kits_shelf", "shelf", "rank", "code_key", "usable_until"),
)

tallies = Table(
    "tallies",
    metadata,
    Column("trial_id", Key, ForeignKey("trials.id"), primary_key=True),
    Column("site_key", Key, primary_key=True),
    Column("counts", Json, nullable=False),
)

mentions = Table(
    "mentions",
    metadata,
    Column("trial_id", Key, primary_key=True),
    Column("sequence", BigInteger, primary_key=True),
    Column("position", BigInteger, primary_key=True),
    sqlite_with_rowid=False,
)
"""The index from a participant to the ledger entries about them."""

tokens = Table(
    "tokens",
    metadata,
    Column("id", Key, primary_key=True),
    Column("name", Text, nullable=False),
    Column("role", Text, nullable=False),
    Column("trial_id", Key, ForeignKey("trials.id")),
    Column("site", Text),
    Column("hash", Key, nullable=False),
    Column("created_at", Text, nullable=False),
    Column("revoked_at", Text),
    Column("code_break", Boolean, nullable=False, server_default=false()),
    UniqueConstraint("hash", name="uq_tokens_hash"),
)

ledger = Table(
    "ledger",
    metadata,
    Column("chain", Key, primary_key=True),
    Column("position", BigInteger, primary_key=True),
    Column("at", Key, nullable=False),
    Column("actor", Text, nullable=False),
    Column("actor_id", Key, nullable=False),
    Column("kind", Key, nullable=False),
    Column("data", Text, nullable=False),
    Column("hash", Text, nullable=False),
    Index("ix_ledger_kind", "chain", "kind", "position"),
    Index("ix_ledger_actor", "chain", "actor_id", "at", "position"),
    Index("ix_ledger_at", "chain", "at", "position"),
)
