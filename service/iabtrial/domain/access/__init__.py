"""Tokens, people and their roles, as the ledger's access entries leave them."""
