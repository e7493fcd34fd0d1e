"""IDs for simulated participants."""

import string

from iabtrial.errors import InvalidInput

_SYMBOLS = {"#": string.digits, "@": string.ascii_uppercase}


def participant_id(number: int, pattern: str | None) -> str:
    """The ID of participant `number`, in the trial's form if it has one. Its places count up like an odometer's."""
    if pattern is None:
        return f"S{number:06}"
    characters = []
    left = number
    for character in reversed(pattern):
        symbols = _SYMBOLS.get(character, character)
        left, place = divmod(left, len(symbols))
        characters.append(symbols[place])
    if left:
        raise InvalidInput(f"The form {pattern} has too few IDs for {number:,} participants.", field="id_pattern")
    return "".join(reversed(characters))
