"""Which version of a resource is the latest: within a file, and against one that was imported before.

Within a file `meta.versionId` plays no part, since FHIR gives it no order.
"""

import re
from collections import defaultdict
from collections.abc import Callable
from typing import Any

from iabtrial.errors import InvalidInput
from iabtrial.files.formats.fhir.bundles import Resource, at_entry
from iabtrial.files.formats.fhir.elements import find, instant, text
from iabtrial.files.tables.decoding import Note

_LIFE_CYCLE = {"registered": 0, "preliminary": 1, "final": 2, "amended": 3, "corrected": 3, "entered-in-error": 4}
_REASON = re.compile(r"FHIR Observation(?: (?P<id>\S+))?(?: version (?P<version>\S+))?(?: of (?P<time>\S+))? is \S+")
_SERIAL = re.compile("[0-9]{1,18}")


def latest(resources: list[Resource], note: Note) -> list[Resource]:
    """One version of each resource that is not deleted, in the order of the file."""
    several_servers = len({each.server for each in resources if each.server}) > 1
    versions: dict[object, list[Resource]] = defaultdict(list)
    for each in resources:
        if each.id:
            versions[each.server if several_servers else "", each.kind, each.id].append(each)
        else:
            versions[each.url or each.number].append(each)
    standing = []
    by_status = 0
    for group in versions.values():
        candidates = _latest_by_time(group, updated)
        candidates = _latest_in_history(candidates)
        candidates = _latest_by_time(candidates, _issued)
        furthest = _latest_by_status(candidates)
        by_status += len(furthest) < len(candidates)
        standing.append(_only(furthest))
    if superseded := len(resources) - len(standing):
        note(f"{superseded:,} earlier or repeated version(s) of a resource were left out.")
    if by_status:
        note(
            f"No time orders the versions of {by_status:,} Observation(s), so their statuses did: amended after final."
        )
    if deleted := sum(each.deleted for each in standing):
        note(f"{deleted:,} deleted resource(s) were left out. Any value that was imported before stays recorded.")
    return sorted((each for each in standing if not each.deleted), key=lambda each: each.number)


def updated(resource: Resource) -> str:
    return text(resource.body, "meta", "lastUpdated") or text(resource.entry, "response", "lastModified")


def _issued(resource: Resource) -> str:
    return text(resource.body, "issued")


def _latest_by_time(versions: list[Resource], time_of: Callable[[Resource], str]) -> list[Resource]:
    """The versions with the latest time, and any that have no time."""
    if len(versions) == 1:
        return versions
    times = {}
    for each in versions:
        with at_entry(each.number):
            if time := time_of(each):
                times[each] = instant(time)
    newest = max(times.values(), default=None)
    return [each for each in versions if each not in times or times[each] == newest]


def _latest_in_history(versions: list[Resource]) -> list[Resource]:
    """The versions, less any that its history Bundle lists after another. The newest is listed first."""
    newest: dict[object, Resource] = {}
    for each in versions:
        newest.setdefault(each.history or each, each)
    return list(newest.values())


def _latest_by_status(versions: list[Resource]) -> list[Resource]:
    """The versions furthest on in a result's life cycle. All stay if one is cancelled, deleted or someone else's."""
    if len(versions) == 1:
        return versions
    subject = find(versions[0].body, "subject")
    stages = []
    for each in versions:
        with at_entry(each.number):
            status = text(each.body, "status")
        if each.deleted or status not in _LIFE_CYCLE or find(each.body, "subject") != subject:
            return versions
        stages.append(_LIFE_CYCLE[status])
    last = max(stages)
    return [each for each, stage in zip(versions, stages, strict=True) if stage == last]


def _only(versions: list[Resource]) -> Resource:
    first, *others = versions
    content = _content(first) if others else None
    for other in others:
        if _content(other) != content:
            raise InvalidInput(
                f"Entries {first.number} and {other.number} are different versions of the {first.kind[:60]} "
                f"{(first.id or first.url)[:64]!r}, and nothing says which is later: versionId has no order. "
                "Export them with meta.lastUpdated, or keep one."
            )
    return first


def _content(resource: Resource) -> list[Any]:
    """What a version says, without its bookkeeping and narrative."""
    if resource.deleted:
        return []
    bodies = [body for body in find(resource.body) if isinstance(body, dict)]
    return [{name: value for name, value in body.items() if name not in ("meta", "text")} for body in bodies]


def reason_for(observation: Resource, status: str) -> str:
    """The reason for a correction that an amended Observation makes. It names the version, to tell old from new."""
    name = observation.id[:64]
    version = text(observation.body, "meta", "versionId")
    time = updated(observation) or text(observation.body, "issued")
    if not re.fullmatch("[!-~]*", name + version + time) or len(version + time) > 200:
        raise InvalidInput("The id, meta.versionId or time has characters that FHIR does not allow.")
    if time:
        instant(time)
    if status == "final":
        return ""
    words = ("FHIR Observation", name, version and f"version {version[:64]}", time and f"of {time}", f"is {status}")
    return " ".join(filter(None, words))


def is_later_version(reason: str, earlier: str) -> bool | None:
    """Whether a reason names a later version of the same Observation. None if it cannot tell.

    Only a time can show that a version is later. Many servers count their versions, though, so with no time a lower
    number is taken to be earlier.
    """
    new, old = _REASON.fullmatch(reason), _REASON.fullmatch(earlier)
    if not (new and old and new["id"] == old["id"]):
        return None
    if new["time"] and old["time"]:
        try:
            new_time, old_time = instant(new["time"]), instant(old["time"])
        except InvalidInput:  # Anyone can type a reason of this shape.
            return None
        if new_time != old_time:
            return new_time > old_time
    are_serial = _SERIAL.fullmatch(new["version"] or "") and _SERIAL.fullmatch(old["version"] or "")
    if are_serial and int(new["version"]) < int(old["version"]):
        return False
    return None
