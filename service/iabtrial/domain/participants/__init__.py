"""Participants: what is recorded of each, how that can change, and the running totals over them."""
