"""Which of the trial's names a label in REDCap spells."""

import re
from collections.abc import Sequence

from iabtrial.text import fold


def match(text: str, names: Sequence[str]) -> str | None:
    """The one name that a label or a group's unique name spells, as `north_clinic` spells `North Clinic`."""
    for key in (fold, _loose):
        found = [name for name in names if key(name) == key(text)]
        if len(found) == 1:
            return found[0]
    return None


def _loose(text: str) -> str:
    """Only spaces, hyphens and underscores between words are dropped: `<65` is not `65+`, nor `HER2-` `HER2+`."""
    return re.sub(r"(?<=[^\W\d_])[ _-]+(?=\w)|(?<=\w)[ _-]+(?=[^\W\d_])", "", fold(text))
