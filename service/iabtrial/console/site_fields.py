"""Choosing a site from a list, in every form that takes one."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from iabtrial.console.baseline_fields import choice
from iabtrial.console.controls import HIDDEN, ONE_SITE, SELECT
from iabtrial.console.forms import Field
from iabtrial.console.pages import Visit
from iabtrial.errors import InvalidInput
from iabtrial.trials.recruitment import site_choices

_NEW_SITE = Field("new_site", "Or a site that has not enrolled before", kind=ONE_SITE)
_OF_ROLE = Field(
    "site",
    "Site",
    "They then see that site's participants or kits only. Empty means all.",
    SELECT,
    when="role=coordinator pharmacist",
)


def participant_site(visit: Visit) -> list[Field]:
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
