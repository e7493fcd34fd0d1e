"""The order of repeated events, forms and groups. ODM's repeat keys need only differ, so not all of them have one."""

import re

from iabtrial.files.formats.odm.document import Path

_COUNT = re.compile(r"[0-9]{1,9}")
_RAVE_COUNT = re.compile(r"\[([0-9]{1,9})\]")
_MAX_KEY = 200


def instance_of(path: Path) -> str:
    """The counts in a path's repeat keys, such as 1/2/1. A key that is no count gives none."""
    return "/".join(count for _, key in path for count in _counts(key))


def uncounted_key(path: Path) -> str | None:
    return next((key for _, key in path if not _counts(key)), None)


def series_of(path: Path) -> Path:
    """The path without its counts. Only instances of one series have an order among them."""
    return tuple((oid, _without_counts(key)) for oid, key in path)


def _counts(key: str) -> list[str]:
    """A key is a count, or has them in brackets, as Rave's YEAR1[1]/CYCLE1[2] does."""
    if _COUNT.fullmatch(key):
        return [key]
    return _RAVE_COUNT.findall(key) if len(key) <= _MAX_KEY else []


def _without_counts(key: str) -> str:
    if not _counts(key):
        return key
    return "" if _COUNT.fullmatch(key) else _RAVE_COUNT.sub("[]", key)
