"""An amended Observation is its own reason for a correction. The reason names the version, to tell old from new."""

import re

from iabtrial.errors import InvalidInput
from iabtrial.files.formats.fhir.bundles import Resource
from iabtrial.files.formats.fhir.elements import instant, text
from iabtrial.files.formats.fhir.versions import updated

_REASON = re.compile(r"FHIR Observation(?: (?P<id>\S+))?(?: version (?P<version>\S+))?(?: of (?P<time>\S+))? is \S+")
_SERIAL = re.compile("[0-9]{1,18}")


def reason_for(observation: Resource, status: str) -> str:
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


def follows(reason: str, earlier: str) -> bool | None:
    """Whether a reason names a later version of the same Observation. None if it cannot tell.

    Only a time shows that a version is later. But many servers count their versions, so with no time a lower number is
    enough to hold one back.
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
