"""Choosing among the studies in an ODM or FHIR file."""

from collections.abc import Iterable, Mapping

from iabtrial.errors import InvalidInput
from iabtrial.files.mapping import listed
from iabtrial.text import fold


def choose_study(studies: Mapping[str, Iterable[str]], wanted: str | None) -> str | None:
    """The label of the study to read, from each study's label and other names. None if the file names no study."""
    if wanted is None:
        matches = list(studies)
    elif wanted in studies:
        matches = [wanted]
    else:
        matches = [label for label, names in studies.items() if fold(wanted) in map(fold, (label, *names))]
    if wanted is not None and not matches:
        raise InvalidInput(f"The file has no study {wanted!r}. Found: {listed(studies)}.", field="study")
    if len(matches) > 1:
        message = f"The file holds several studies: {listed(matches)}. Set the option study to the one to read."
        raise InvalidInput(message, field="study")
    return matches[0] if matches else None
