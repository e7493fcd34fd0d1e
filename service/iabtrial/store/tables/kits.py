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
    Column("holder", BigInteger),
    Column("taken_by", Json, nullable=False),
    Index("ix_kits_shelf", "trial_id", "status", "site_key", "arm", "rank", "code_key", "usable_until"),
)
