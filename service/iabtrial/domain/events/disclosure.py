"""Entries that say who saw what. They change nothing."""

from typing import Literal, Self

from pydantic import model_validator

from iabtrial.domain.events.base import Category, Event

Read = Literal[
    "participant",
    "participants",
    "import_preview",
    "redcap_problems",
    "estimates",
    "analysis",
    "results",
    "report",
    "audit",
    "kits",
    "stock",
]
ExportName = Literal["csv", "odm", "fhir", "archive", "audit_csv"]


class UnblindedRead(Event):
    kind = "unblinded_read"
    label = "Unblinded data viewed"
    categories = Category.DISCLOSURE

    what: Read
    participant_id: str | None = None

    @model_validator(mode="after")
    def _names_its_participant(self) -> Self:
        if self.what == "participant" and self.participant_id is None:
            raise ValueError("a read of one participant must name them")
        if self.what != "participant" and "participant_id" in self.model_fields_set:
            raise ValueError("only a read of one participant names one")
        return self


class Exported(Event):
    kind = "exported"
    label = "Data exported"
    categories = Category.DISCLOSURE

    what: ExportName


class ResultsOpened(Event):
    """An admin's deliberate step into a trial's results."""

    kind = "results_opened"
    label = "Results opened by an admin"
    categories = Category.DISCLOSURE

    reason: str
