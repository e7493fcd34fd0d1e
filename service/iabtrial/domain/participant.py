"""One assignment, and what has been recorded for it."""

from dataclasses import dataclass, fields
from typing import Any, Literal, Self

from sqlalchemy import RowMapping

from iabtrial.text import fold

Status = Literal["pending", "complete", "missing", "withdrawn", "in_error"]

RECORDED = ("treatment", "outcome", "status", "revision")
"""The only fields that change after the draw."""


@dataclass(frozen=True, slots=True)
class Participant:
    trial_id: str
    sequence: int
    assignment_id: str
    participant_id: str
    site: str | None
    strata: dict[str, str]
    arm: str
    probabilities: list[float]
    """What the arm was drawn from."""
    target: list[float]
    """The same, except that a block draw has the block's ratio here. Analyses and exports use this."""
    assigned_at: str
    treatment: str | None = None
    outcome: float | None = None
    status: Status = "pending"
    revision: int = 0

    @classmethod
    def from_row(cls, row: RowMapping) -> Self:
        return cls(*[row[name] for name in _FIELDS])

    def row(self) -> dict[str, Any]:
        keys = {"participant_key": fold(self.participant_id), "site_key": self.site and fold(self.site)}
        return {name: getattr(self, name) for name in _FIELDS} | keys

    def recorded(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in RECORDED}

    @property
    def counts(self) -> bool:
        """Whether this participant is in the running sums."""
        return self.treatment is not None and self.outcome is not None and self.status != "in_error"


_FIELDS = [field.name for field in fields(Participant)]
