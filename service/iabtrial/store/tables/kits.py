"""The kits of double-blind trials."""

from sqlalchemy import BigInteger, Column, ForeignKey, Index, Table, Text

from iabtrial.store.tables.base import Json, Key, metadata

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
