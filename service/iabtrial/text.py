"""Canonical forms of text: for matching names and addresses, and for writing JSON and numbers."""

import json
import re
import unicodedata
from collections.abc import Iterable

from iabtrial.errors import InvalidInput

canonical = json.JSONEncoder(sort_keys=True, separators=(",", ":"), allow_nan=False).encode
"""JSON text that is the same for equal values."""


def fold(text: str) -> str:
    """The key under which names match: case, surrounding spaces and Unicode form do not count."""
    if text.isascii():
        return text.strip().lower()
    return unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", text).casefold()).strip()


def choose(value: str | None, choices: Iterable[str], what: str, *, field: str | None = None) -> str:
    """The choice that `value` names, in its declared spelling, or an error that lists the choices."""
    choices = list(choices)
    if value in choices:
        return value
    for choice in choices:
        if value is not None and fold(choice) == fold(value):
            return choice
    problem = f"Missing {what}" if value is None else f"Unknown {what} {value!r}"
    listed = ", ".join(map(repr, choices)) or "none"
    raise InvalidInput(f"{problem}. Valid choices: {listed}.", field=field, choices=choices)


_ADDRESS = re.compile(r"[a-z0-9.!#$%&'*+/=?^_`{|}~-]+@[a-z0-9-]+(\.[a-z0-9-]+)*")


def email_key(text: str) -> str | None:
    """The address as it is stored, if it is one. Only ASCII counts, so no other letter can pass for one of its own."""
    if text.isascii() and _ADDRESS.fullmatch(text.lower()):
        return text.lower()
    return None


def typed_number(value: float) -> str:
    """A number as someone would type it, with every digit and no trailing `.0`."""
    return repr(value).removesuffix(".0")
