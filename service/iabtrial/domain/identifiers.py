"""Comparing participant IDs, so that one person is never randomised twice under two spellings.

Lookalikes read the same, and count as one ID. Twins, such as A-01 and A1, are easily confused but can be two people,
so staff are asked.
"""

import re
import unicodedata

import regex

from iabtrial.text import fold

# Unicode has no property for "prints as a blank", and classes the empty Braille cell as a symbol.
_SPACES = regex.compile(r"[\p{White_Space}\N{BRAILLE PATTERN BLANK}]+")
_INVISIBLE = regex.compile(r"[\p{Default_Ignorable_Code_Point}\p{Format}]")
_DASH = regex.compile(r"\p{Dash}")
_DIGIT = regex.compile(r"\p{Decimal_Number}")


def lookalike_key(text: str) -> str:
    """The same for texts that differ only by what `fold` ignores, invisible characters, the kind of dash, the width
    of a gap, or the script of their digits. It is stored with each participant, so it never changes.
    """
    if text.isascii():
        return " ".join(text.lower().split())
    # Removing a character can bring a letter and its accent together, so folding comes second.
    visible = _INVISIBLE.sub("", text)
    key = fold(visible)
    key = _DASH.sub("-", key)
    key = _DIGIT.sub(_plain_digit, key)
    return _SPACES.sub(" ", key).strip()


def _plain_digit(found: regex.Match[str]) -> str:
    return str(unicodedata.decimal(found[0], found[0]))


def unknown_character(text: str) -> str | None:
    """A character that this Python's Unicode does not define. A later one could give it another key."""
    if text.isascii():
        return None
    for character in text:
        if unicodedata.category(character) == "Cn":
            return character
    return None


# These are the small letters, since case is folded first. Often it is their capitals that pass for Latin ones.
_CYRILLIC = str.maketrans("авекмнорстухѕіјԁԛԝүһӏз", "abekmhopctyxsijdqwyhl3")
_GREEK = str.maketrans("αβεζηικμνορτυχ", "abezhikmnoptyx")
_AS_DIGITS = str.maketrans("oil", "011")
_PARTS = re.compile(r"\d+|[^\W\d_]+")
_PADDING = re.compile(r"^0+(?=\d)")


def twin_key(participant_id: str) -> str:
    """A key that all twins share, by which they are searched for. It is stored with participants, so never changes."""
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
