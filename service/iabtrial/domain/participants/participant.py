"""One randomised participant: their baseline, their assignment, and what has been recorded since."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from itertools import pairwise
from typing import Any, NamedTuple, Self

from iabtrial.domain.design.covariates import CovariateValue
from iabtrial.domain.design.spec import BLINDED
from iabtrial.domain.identifiers import lookalike_key, twin_key
from iabtrial.domain.participants.transitions import Status
from iabtrial.outcomes.measured import Measured
from iabtrial.text import fold


class Baseline(NamedTuple):
    participant_id: str
    site: str | None
    strata: dict[str, str]
    covariates: dict[str, CovariateValue]

    def differs_in_data(self, other: "Baseline") -> bool:
        """Whether more than the ID differs."""
        return (self.site, self.strata, self.covariates) != (other.site, other.strata, other.covariates)


EarlierBaseline = dict[str, Any]
"""A baseline's fields as they were before a correction, with the `revision` and the count of `looks` then."""


def data_corrections(baselines: Sequence[Baseline]) -> int:
    """How many steps in one participant's history of baselines changed more than the ID."""
    return sum(before.differs_in_data(after) for before, after in pairwise(baselines))


def baseline_of(superseded: EarlierBaseline) -> Baseline:
    return Baseline(*(superseded[name] for name in Baseline._fields))


CHANGEABLE = ("treatment", "outcome", "event", "status", "revision", "covered", "kits", "kit_taken")
"""The fields that change as data are recorded."""
CORRECTABLE = (*Baseline._fields, "superseded", "participant_key", "lookalike_key", "twin_key", "site_key")
"""The only other columns that change after randomisation, when a baseline is corrected."""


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
    """The probabilities with which the arm was chosen."""
    target: list[float]
    """The allocation ratio that was aimed at, before any balancing. Analyses and exports use this."""
    assigned_at: str
    treatment: str | None = None
    outcome: float | None = None
    status: Status = "pending"
    revision: int = 0
    covered: list[Status] = field(default_factory=list)
    """The status that they had before each withdrawal or mark of error that still stands, oldest first."""
    covariates: dict[str, CovariateValue] = field(default_factory=dict)
    """Only the covariates whose values are known."""
    eligibility: dict[str, bool] = field(default_factory=dict)
    """The criteria that were affirmed before randomisation."""
    superseded: list[EarlierBaseline] = field(default_factory=list)
    """The baseline before each correction of it, oldest first."""
    kits: list[str] = field(default_factory=list)
    """In a double-blind trial, the codes of those dispensed to them, oldest first."""
    kit_taken: str | None = None
    """The kit that held their `treatment`."""
    salt: str = field(default="", repr=False)
    """In a double-blind trial, the secret that each ledger entry with their arm or treatment holds."""
    event: bool | None = None
    """For a time to an event, `outcome` is the time so far, and this says whether it ended in the event."""

    @classmethod
    def from_row(cls, row: Mapping[Any, Any]) -> Self:
        return cls(*[row[name] for name in _FIELDS])

    def row(self) -> dict[str, Any]:
        row = {name: getattr(self, name) for name in _FIELDS}
        row["participant_key"] = fold(self.participant_id)
        row["lookalike_key"] = lookalike_key(self.participant_id)
        row["twin_key"] = twin_key(self.participant_id)
        row["site_key"] = self.site and fold(self.site)
        return row

    @property
    def kit(self) -> str | None:
        """The code of their latest kit."""
        return self.kits[-1] if self.kits else None

    @property
    def reported_treatment(self) -> str | None:
        """The treatment as staff give it. Two reports are compared by this, never by the arms behind them."""
        return self.kit_taken or self.treatment

    def masked(self) -> Self:
        """The participant as blinded staff know them. In an open-label trial, that is everything."""
        if not self.kits:
            return self
        return replace(self, arm=BLINDED, treatment=self.reported_treatment, probabilities=[], target=[], salt="")

    @property
    def baseline(self) -> Baseline:
        return Baseline(self.participant_id, self.site, self.strata, self.covariates)

    @property
    def baselines(self) -> list[Baseline]:
        """Every baseline that they have had, from randomisation to the present."""
        return [*map(baseline_of, self.superseded), self.baseline]

    @property
    def as_randomised(self) -> dict[str, Any] | None:
        """The baseline at randomisation, if it has been corrected since."""
        return self.baselines[0]._asdict() if self.superseded else None

    @property
    def baseline_corrections(self) -> int:
        """How many corrections changed the site, a stratum or a covariate."""
        return data_corrections(self.baselines)

    @property
    def measured(self) -> Measured:
        return Measured(self.outcome, self.event)

    @property
    def has_outcome(self) -> bool:
        """Whether this participant is in ITT."""
        return self.outcome is not None and self.status != "in_error"

    @property
    def has_treatment_and_outcome(self) -> bool:
        return self.treatment is not None and self.has_outcome


_FIELDS = [each.name for each in fields(Participant)]
