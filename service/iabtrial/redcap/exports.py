"""Fetching records' rows from REDCap, and making sure that they are those that were asked for."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

from iabtrial.files.tables.mapping import listed
from iabtrial.redcap.api import Api, ApiRow, RedcapError, Refused
from iabtrial.redcap.config import GROUP
from iabtrial.redcap.groups import list_groups
from iabtrial.redcap.project import DataDictionary
from iabtrial.redcap.project_map import ProjectMap
from iabtrial.store.batches import batches
from iabtrial.text import fold

EVENT, INSTANCE = "redcap_event_name", "redcap_repeat_instance"
MAX_NAMED = 200
"""The most records that one export asks for."""

_NO_RECORD = "iabtrial-no-such-record"
_FULL_RIGHTS = "Give the token's user the export right Full Data Set on every mapped form"


class Restricted(RedcapError):
    """An export lacks what was asked for, whichever records it names."""


@dataclass
class Fetched:
    project_map: ProjectMap
    """Brought up to date with the project. The rows must be read by this one."""
    rows: dict[str, list[ApiRow]] = field(default_factory=dict)
    unread: dict[str, str] = field(default_factory=dict)
    """The error for each record whose own data make an export fail. Such a record holds up no other."""


def export(api: Api, project_map: ProjectMap, records: Sequence[str], sites: Sequence[str]) -> Fetched:
    """Fetch these records in this order, with the project's fields and groups as they are now."""
    groups = None
    if project_map.uses_groups:
        groups = list_groups(api)
        project_map = project_map.with_groups(groups, sites)
    try:
        result = _export(api, project_map, records)
    except (Refused, Restricted):  # Asked for a field that has been deleted, REDCap refuses the whole export.
        current = project_map.with_fields(DataDictionary(api))
        if current == project_map:
            raise
        result = _export(api, current, records)
    if groups is not None and list_groups(api) != groups:
        raise RedcapError("The data access groups changed while records were being read. They will be read again.")
    return result


def _export(api: Api, project_map: ProjectMap, records: Sequence[str]) -> Fetched:
    result = Fetched(project_map)
    for batch in batches(records, MAX_NAMED):
        _add_readable(api, result, batch)
    return result


def _add_readable(api: Api, result: Fetched, records: Sequence[str]) -> None:
    try:
        result.rows |= fetch(api, result.project_map, records)
        return
    except RedcapError as error:
        if isinstance(error, Restricted) or error.details.get("wait"):
            raise
        fetch(api, result.project_map, [_NO_RECORD])  # If this fails too, REDCap is at fault and no record is.
        if len(records) == 1:
            result.unread[records[0]] = error.message
            return
    middle = len(records) // 2
    _add_readable(api, result, records[:middle])
    _add_readable(api, result, records[middle:])


def record_ids(api: Api, project_map: ProjectMap, since: str | None = None) -> list[str]:
    return list(_by_record(project_map, api.export([project_map.id_field], since=since), [project_map.id_field]))


def fetch(api: Api, project_map: ProjectMap, records: Sequence[str]) -> dict[str, list[ApiRow]]:
    """The rows of those records that exist. With no records named, of all."""
    forms = [
        project_map.settings.eligibility.form,
        *(project_map.forms[place.field] for place in project_map.measured.values()),
    ]
    statuses = [f"{form}_complete" for form in forms]
    mapped = [name for name in project_map.forms if name not in project_map.gone]
    # REDCap adds the ID, and with it the event, only when asked.
    fields = list(dict.fromkeys([project_map.id_field, *mapped, *statuses]))
    # A checkbox field is asked for by its name, and comes as a column for each box.
    columns = [name for name in fields if not project_map.eligibility_column.startswith(f"{name}___")]
    if project_map.eligibility_column not in columns:
        columns.append(project_map.eligibility_column)
    if project_map.schedule:
        columns.append(EVENT)
    if project_map.uses_groups:
        columns.append(GROUP)
    found = _by_record(project_map, api.export(fields, records), columns)
    if records and not set(map(fold, found)) <= set(map(fold, records)):
        raise hidden_ids()
    return found


def hidden_ids() -> Restricted:
    return Restricted(f"REDCap gave other records than were asked for, as it does when it hashes IDs. {_FULL_RIGHTS}.")


def _by_record(project_map: ProjectMap, rows: list[ApiRow], columns: list[str]) -> dict[str, list[ApiRow]]:
    found = defaultdict(list)
    for row in rows:
        # Taken for blanks, dropped columns would retract every value.
        absent = [name for name in columns if name not in row]
        if absent:
            advice = f"{_FULL_RIGHTS}, or, if the project has changed, send the connection again"
            if absent == [GROUP]:
                advice = "The project needs data access groups, and the token's user must be in none"
            raise Restricted(f"REDCap's export leaves out {listed(absent)}. {advice}.")
        found[row[project_map.id_field]].append(row)
    return dict(found)
