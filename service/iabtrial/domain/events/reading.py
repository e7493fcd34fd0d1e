"""Entries that say who saw what. They change nothing."""

from iabtrial.domain.events.base import Event


class UnblindedRead(Event):
    kind = "unblinded_read"

    what: str


class Exported(Event):
    kind = "exported"

    what: str


class ResultsOpened(Event):
    """An admin's deliberate step into a trial's results."""

    kind = "results_opened"

    reason: str


EVENTS = (UnblindedRead, Exported, ResultsOpened)
