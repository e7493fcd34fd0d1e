"""When two IDs that differ in their characters read as the same."""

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
