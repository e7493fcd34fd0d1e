"""Replaying the ledger, and comparing it with a database or an archive."""
