"""The fields for what is known before the draw, which enrolling and correcting share."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from iabtrial.console.controls import CHECKBOX, HIDDEN, NUMBER, ONE_SITE, RADIO, SELECT
from iabtrial.console.forms import Field
from iabtrial.console.pages import PageRequest
from iabtrial.domain.design.covariates import CovariateSpec
from iabtrial.errors import InvalidInput
from iabtrial.messages.trials import TrialView
from iabtrial.trials.recruitment import site_choices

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


_NEW_SITE = Field("new_site", "Or a site that has not enrolled before", kind=ONE_SITE)
_OF_ROLE = Field(
    "site",
    "Site",
    "They then see that site's participants or kits only. Empty means all.",
    SELECT,
    when="role=coordinator pharmacist",
)


def participant_site(visit: PageRequest) -> list[Field]:
    """A trial that enrolled at sites without listing them cannot gain a list, so only there can one be typed."""
    own = list(visit.actor.sites)
    if len(own) == 1:
        return [Field("site", "Site", kind=HIDDEN)]
    if own or visit.trial.sites:
        return [choice("site", "Site", own or visit.trial.sites)]
    in_use = site_choices(visit.database, visit.actor, visit.trial.id)
    if not in_use:
        return []
    return [Field("site", "Site", kind=SELECT, choices={name: name for name in in_use}), _NEW_SITE]


def with_site(values: dict[str, Any]) -> dict[str, Any]:
    """A form's values, with a typed site in the place of a chosen one."""
    if "new_site" not in values:
        return values
    if "site" in values:
        raise InvalidInput("Choose a site or type a new one, not both.", field="new_site")
    return {"site" if name == "new_site" else name: value for name, value in values.items()}


def role_site(sites: Mapping[str, Sequence[str]]) -> list[Field]:
    """`sites` are those of each trial on offer. The page's script shows only the chosen trial's."""
    names = {name: name for each in sites.values() for name in each}
    if not names:
        return []
    return [replace(_OF_ROLE, choices=names, attributes={"data-by-trial": json.dumps(sites)})]
