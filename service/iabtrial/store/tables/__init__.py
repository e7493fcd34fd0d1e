"""The schema as the code sees it. Only migrations create it, and a test checks that the two agree."""

from iabtrial.store.tables import mail, people, redcap, trials
from iabtrial.store.tables.base import metadata

__all__ = ["mail", "metadata", "people", "redcap", "trials"]
