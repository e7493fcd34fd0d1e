"""The fields for what is known before the draw, which enrolling and correcting share."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from iabtrial.console.controls import CHECKBOX, NUMBER, RADIO, SELECT
from iabtrial.console.forms import Field
from iabtrial.domain.covariate_spec import CovariateSpec
from iabtrial.messages.trials import TrialView

COVARIATES, ELIGIBILITY = "Baseline", "Eligibility"
_MOST_RADIOS = 6


def choice(name: str, label: str, levels: list[str]) -> Field:
    kind = RADIO if len(levels) <= _MOST_RADIOS else SELECT
    return Field(name, label, kind=kind, choices={level: level for level in levels}, required=True)


def strata_fields(trial: TrialView) -> list[Field]:
    return [choice(f"strata.{factor}", factor, levels) for factor, levels in trial.strata.items()]


def covariate_fields(trial: TrialView) -> list[Field]:
    return [_covariate(name, spec) for name, spec in (trial.covariates or {}).items()]


def _covariate(name: str, stored: Mapping[str, Any]) -> Field:
    spec = CovariateSpec.model_validate(stored)
    if spec.levels is not None:
        # A list, since a radio button cannot be put back to "not known".
        levels = {level: level for level in spec.levels}
        return Field(f"covariates.{name}", name, kind=SELECT, choices=levels, section=COVARIATES)
    hint = f"A number, {spec.range}." if spec.range else "A number."
    # A phone's decimal keypad has no minus sign.
    keypad = {"inputmode": "decimal"} if spec.min is not None and spec.min >= 0 else {}
    return Field(f"covariates.{name}", name, hint, NUMBER, section=COVARIATES, attributes=keypad)


def affirmation(name: str, statement: str) -> Field:
    """A box that only the truth should tick, so its error does not tell anyone to tick it."""
    return Field(name, statement, kind=CHECKBOX, required=True, if_empty="Nobody is assigned unless this is true.")


def eligibility_fields(trial: TrialView) -> list[Field]:
    return [
        replace(affirmation(f"eligibility.{name}", wording), section=ELIGIBILITY)
        for name, wording in (trial.eligibility or {}).items()
    ]
