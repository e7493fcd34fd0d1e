"""When a new ID may be a slip for one in use. Unlike lookalikes, twins can be two people, so someone is asked."""

import re
import unicodedata

from iabtrial.domain.lookalikes import lookalike_key

# These are the small letters, since case is folded first. Often it is their capitals that pass for Latin ones.
_CYRILLIC = str.maketrans("авекмнорстухѕіјԁԛԝүһӏз", "abekmhopctyxsijdqwyhl3")
_GREEK = str.maketrans("αβεζηικμνορτυχ", "abezhikmnoptyx")
_AS_DIGITS = str.maketrans("oil", "011")
_PARTS = re.compile(r"\d+|[^\W\d_]+")
_PADDING = re.compile(r"^0+(?=\d)")


def twin_key(participant_id: str) -> str:
    """The same for all twins, and for a few other IDs. It is stored with each participant, so it never changes."""
    return _run_together(_latin(participant_id)).replace("0", "")


def are_twins(first: str, second: str) -> bool:
    """Whether they differ only in punctuation, accents, leading zeros, or characters that are easily confused."""
    first, second = _latin(first), _latin(second)
    return _run_together(first) == _run_together(second) or bool(_unpadded(first) & _unpadded(second))


def _latin(text: str) -> str:
    letters = unicodedata.normalize("NFD", lookalike_key(text))
    bare = "".join(each for each in letters if not unicodedata.combining(each))
    return bare.translate(_CYRILLIC).translate(_GREEK)


def _run_together(text: str) -> str:
    return "".join(_PARTS.findall(text)).translate(_AS_DIGITS)


def _unpadded(text: str) -> set[tuple[str, ...]]:
    """Its parts without leading zeros. An O, I or l may belong to a word or to a number, so both readings count."""
    readings = set()
    for reading in (text, text.translate(_AS_DIGITS)):
        parts = [_PADDING.sub("", part) for part in _PARTS.findall(reading)]
        readings.add(tuple(part.translate(_AS_DIGITS) for part in parts))
    return readings
