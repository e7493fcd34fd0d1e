"""A participant's site, strata and covariates in an export, and what was corrected of them."""

import json
from collections.abc import Callable
from typing import Any

import sqlalchemy as sa

from iabtrial.domain.design.column_names import baseline_columns
from iabtrial.domain.design.covariates import CovariateValue
from iabtrial.domain.events.baseline import BaselineCorrected
from iabtrial.domain.participants.participant import Baseline, Participant
from iabtrial.domain.trial.analysis_data import baseline_values
from iabtrial.store.tables.trials import ledger
from iabtrial.text import typed_number
from iabtrial.trials.transaction import TrialTransaction

_CORRECTED = sa.select(ledger.c.position).where(
    ledger.c.chain == sa.bindparam("trial"), ledger.c.kind == BaselineCorrected.kind
)
_CORRECTION_TYPES = {"baseline_corrections": "integer", "as_randomised": "text"}


class BaselineColumns:
    """A column for each factor and covariate and, once any baseline in the trial is corrected, two about that."""

    def __init__(self, transaction: TrialTransaction) -> None:
        design = transaction.trial.design
        self._columns = baseline_columns(design)
        self.levels = {self._columns[factor]: design.strata[factor] for factor in design.factors}
        self.levels |= {
            self._columns[name]: spec.levels for name, spec in design.covariate_specs.items() if spec.levels
        }
        self.types = {column: "text" if column in self.levels else "double" for column in self._columns.values()}
        """Every column, with its ODM type."""
        first = transaction.connection.scalar(_CORRECTED.limit(1), {"trial": transaction.trial.id})
        self._has_corrections = first is not None
        if self._has_corrections:
            self.types |= _CORRECTION_TYPES

    def values(self, baseline: Baseline) -> dict[str, CovariateValue | None]:
        """The site, factors and covariates, by column."""
        return baseline_values(self._columns, baseline)

    def cells(self, participant: Participant, text: Callable[[str], str] = str) -> list[str]:
        """A cell for each column in `types`. `text` escapes those that are not numbers."""
        values = self.values(participant.baseline) | self._corrections(participant)
        return [_cell(values[column], text) for column in self.types]

    def observations(self, participant: Participant, system: str, subject: dict[str, Any]) -> list[dict[str, Any]]:
        """FHIR Observations, to be contained in the participant's ResearchSubject. `#` refers to that."""
        values = self.values(participant.baseline)
        if participant.superseded:
            values |= self._corrections(participant)
        found: list[dict[str, Any]] = []
        for column, value in values.items():
            if value is None:
                continue
            code = {"coding": [{"system": system, "code": " ".join(column.split())}], "text": column}
            observation = {"resourceType": "Observation", "id": f"baseline-{len(found) + 1}", "status": "final"}
            about = {"code": code, "subject": subject, "focus": [{"reference": "#"}]}
            held = {"valueString": value} if isinstance(value, str) else {"valueQuantity": {"value": value}}
            found.append(observation | about | held)
        return found

    def _corrections(self, participant: Participant) -> dict[str, CovariateValue | None]:
        if not participant.superseded:
            return {"baseline_corrections": 0, "as_randomised": None}
        randomised, present = participant.baselines[0], participant.baseline
        then = {"participant_id": randomised.participant_id, **self.values(randomised)}
        now = {"participant_id": present.participant_id, **self.values(present)}
        differing = {column: value for column, value in then.items() if value != now[column]}
        text = json.dumps(differing, ensure_ascii=False) if differing else None
        return {"baseline_corrections": participant.baseline_corrections, "as_randomised": text}


def _cell(value: CovariateValue | None, text: Callable[[str], str]) -> str:
    if value is None:
        return ""
    return text(value) if isinstance(value, str) else typed_number(value)
