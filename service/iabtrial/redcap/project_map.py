"""A connection as it is stored: checked settings, and what reading and writing need to know of the project."""

from collections.abc import Sequence
from typing import Self

from pydantic import BaseModel

from iabtrial.domain.design.spec import Design
from iabtrial.domain.events.redcap import RedcapGroupsTied
from iabtrial.files.tables.mapping import listed
from iabtrial.redcap.api import RedcapError
from iabtrial.redcap.config import GROUP, Outcome, RedcapSettings, Treatment
from iabtrial.redcap.groups import Group, why_no_site, with_sites
from iabtrial.redcap.project import DataDictionary, column_name
from iabtrial.text import fold
from iabtrial.trials.transaction import TrialTransaction

GROUPS_RIGHT = "Give the token's user the right Data Access Groups"


class ProjectMap(BaseModel, frozen=True):
    """Codes are fixed when an admin connects, so relabelling a choice in REDCap cannot swap two arms unnoticed.

    Only an admin changes `settings`, which are in the ledger. The rest follows the project, and of that the ledger
    holds `group_sites`. A new field needs a default, for the maps that are already stored.
    """

    settings: RedcapSettings
    project_id: str
    project_title: str
    missing_codes: list[str]
    id_field: str
    forms: dict[str, str]
    """The form of each field to ask for."""
    choice_fields: list[str]
    numeric_outcome: bool
    """REDCap validates the outcome as a number, so a point or a comma in it is the decimal mark."""
    schedule: list[str]
    """The events of the REDCap arm, or visit schedule, to which the arm is written."""
    numeric_covariates: list[str] = []
    """The covariates' fields that REDCap validates as numbers."""
    dated_outcome: bool = False
    """REDCap validates the field of a time to an event as a date."""
    gone: list[str] = []
    """Mapped fields that the project no longer has."""
    groups: list[Group] | None = None
    """The data access groups, if they give the site, as they were last listed."""
    groups_hidden: bool = False
    """The token's user could not list them at the last try."""

    @property
    def uses_groups(self) -> bool:
        return self.settings.site is not None and self.settings.site.field == GROUP

    @property
    def group_sites(self) -> dict[str, str]:
        return {group.id: group.site for group in self.groups or () if group.site}

    @property
    def eligibility_column(self) -> str:
        """The eligibility field as an export spells it. For a checkbox's box, a stored setting may differ."""
        name = self.settings.eligibility.field
        return name if name in self.forms else column_name(name)

    @property
    def measured(self) -> dict[str, Treatment | Outcome]:
        """The places of the values that are recorded after assignment, as far as they can be read."""
        return {role: place for role, place in self.settings.measured().items() if not self._lost_fields(place)}

    def _lost_fields(self, place: Treatment | Outcome) -> list[str]:
        return [name for name in self.gone if name in (place.field, getattr(place, "event_field", None))]

    def arm_code(self, arm: str) -> str:
        for code, name in self.settings.arm.codes.items():
            if fold(name) == fold(arm):
                return code
        raise RedcapError(f"The trial's arm {arm!r} has no code in arm.codes. Send the connection again.")

    def require_writable(self, design: Design) -> None:
        """Raise unless every allocation could be written. The design may have changed since the trial was connected."""
        if design.blinding is None:
            for arm in design.arms:
                self.arm_code(arm)
        elif self.settings.arm.codes:
            raise RedcapError("The trial is now blinded, and the connection writes arms. Send the connection again.")

    def with_fields(self, project: DataDictionary) -> Self:
        """The map for the fields as they are now. It raises if enrolment needs one that has gone."""
        settings = self.settings
        places = [settings.arm, *settings.strata.values()]
        if settings.site and not self.uses_groups:
            places.append(settings.site)
        needed = [self.id_field, self.eligibility_column, *(place.field for place in places)]
        lacking = [name for name in needed if name not in project.fields and name not in project.boxes]
        if settings.eligibility.form not in project.forms:
            lacking.append(str(settings.eligibility.form))
        if lacking:
            raise RedcapError(
                f"Nobody can be assigned, because the project no longer has {listed(lacking)}. "
                "Put that back in REDCap, or change the connection."
            )
        gone = [name for name in self.forms if name not in project.fields]
        forms = self.forms | {name: project.fields[name]["form_name"] for name in self.forms if name not in gone}
        return self.model_copy(update={"gone": gone, "forms": forms})

    def with_groups(self, groups: list[Group] | None, sites: Sequence[str]) -> Self:
        if groups is None or self.settings.site is None:
            return self.model_copy(update={"groups_hidden": True})
        tied = with_sites(groups, self.groups, self.settings.site.codes, sites)
        return self.model_copy(update={"groups": tied, "groups_hidden": False})

    def warnings(self, sites: Sequence[str]) -> list[str]:
        """Warnings about the connection as a whole, rather than about one record."""
        found = []
        for role, place in self.settings.measured().items():
            found += [
                _field_is_gone(name, f"no {role} is read. Enrolment goes on") for name in self._lost_fields(place)
            ]
        for name, covariate in self.settings.covariates.items():
            if covariate.field in self.gone:
                found.append(_field_is_gone(covariate.field, f"people are enrolled without {name}"))
        if self.groups_hidden and self.groups is None:
            found.append(
                f"Sites go by the groups' unique names, which can shift when a group is added. {GROUPS_RIGHT}."
            )
        elif self.groups_hidden:
            found.append(f"Nobody is assigned, because the groups can no longer be listed. {GROUPS_RIGHT}.")
        doubts = [why_no_site(group, sites) for group in self.groups or ()]
        return found + [text for text in doubts if text]


def _field_is_gone(name: str, consequence: str) -> str:
    advice = "Put the field back in REDCap, or change the connection."
    return f"The project no longer has the field {name!r}, so {consequence}. {advice}"


def record_group_sites(transaction: TrialTransaction, old: ProjectMap | None, new: ProjectMap) -> None:
    """Add a ledger entry if the groups' sites changed. Call it in the transaction that stores `new`."""
    before = old.group_sites if old else {}
    if new.group_sites != before:
        transaction.apply(RedcapGroupsTied(before=before, after=new.group_sites))
