"""Which site each data access group stands for.

A record names its group by a unique name, which REDCap works out afresh from the labels. It loses punctuation and
accents, is cut to 18 characters, and passes to another group when one with a clashing label is added. So a group is
tied to its site once, by its ID, and a unique name is only ever looked up in the list of that moment.
"""

import html
from collections.abc import Mapping, Sequence

from pydantic import BaseModel

from iabtrial.redcap.api import Api, RedcapError, Refused
from iabtrial.redcap.project import match
from iabtrial.text import fold


class Group(BaseModel, frozen=True):
    id: str
    """REDCap's ID for it or, on an older server that gives none, its label."""
    label: str
    unique_name: str
    site: str | None = None
    tied_as: str | None = None
    """Its label when it was tied to the site."""


def list_groups(api: Api) -> list[Group] | None:
    """The project's groups, or None if the token's user may not list them, which is a separate right."""
    try:
        items = api.items("dag", "data_access_group_name", "unique_group_name")
    except RedcapError as error:
        if isinstance(error, Refused) or error.field == "token":
            return None
        raise
    groups = []
    for item in items:
        label = html.unescape(item["data_access_group_name"]).strip()
        group_id = item.get("data_access_group_id") or label
        if item["unique_group_name"]:
            groups.append(Group(id=group_id, label=label, unique_name=item["unique_group_name"]))
    return groups


def with_sites(
    groups: list[Group], earlier: list[Group] | None, codes: Mapping[str, str], sites: Sequence[str]
) -> list[Group]:
    """Give each group its site. One that `earlier` gave stands, and unique names count only at the first listing."""
    first_sight = earlier is None
    known = {group.id: group for group in earlier or () if group.site}
    coded = _coded_sites(groups, codes, sites, by_unique_name=first_sight)
    found: dict[str, str | None] = {}
    for group in groups:
        if group.id in known:
            found[group.id] = known[group.id].site
        else:
            found[group.id] = coded.get(group.id) or match(group.label, sites)
    for group in groups:
        if found[group.id] is not None:
            continue
        taken = {fold(site) for site in found.values() if site}
        if not sites:  # The trial takes any site, so the group gives it its name.
            names = (group.unique_name, group.label, f"{group.label} {group.id}")
            found[group.id] = next((name for name in names if fold(name) not in taken), None)
        elif first_sight:
            site = match(group.unique_name, sites)
            if site and fold(site) not in taken:
                found[group.id] = site
    tied = []
    for group in groups:
        label = known[group.id].tied_as if group.id in known else group.label
        tied.append(group.model_copy(update={"site": found[group.id], "tied_as": label}))
    return tied


def _coded_sites(
    groups: list[Group], codes: Mapping[str, str], sites: Sequence[str], *, by_unique_name: bool
) -> dict[str, str]:
    """The site that `site.codes` gives each group, by the group's ID."""
    by_label = {fold(group.label): group for group in groups}
    by_name = {group.unique_name: group for group in groups}
    by_id = {group.id: group for group in groups}
    coded = {}
    for code, site in codes.items():
        key = fold(code)
        if key in by_label:
            coded[by_label[key].id] = site
        elif key in by_name:
            group = by_name[key]
            # A label that spells another site shows that the name has already shifted.
            if by_unique_name and match(group.label, sites) in (None, site):
                coded.setdefault(group.id, site)
        elif code in by_id:
            coded[code] = site
    return coded


def why_no_site(group: Group, sites: Sequence[str]) -> str | None:
    """Why this group's records cannot be given a site."""
    advice = "Change the connection to say which site it is."
    if group.site is None:
        return f"The data access group {group.label!r} stands for no site. {advice}"
    spelt = match(group.label, sites)
    if group.label != group.tied_as and spelt not in (None, group.site):
        return f"The data access group of the site {group.site!r} is now labelled {group.label!r}. {advice}"
    return None
