"""What a design asks before anyone is randomised: its eligibility criteria, and the form of an ID."""

import re
from collections.abc import Mapping

from iabtrial.errors import InvalidInput
from iabtrial.text import choose

MAX_CRITERIA = 100

_PLACES = {"#": "[0-9]", "@": "[A-Za-z]"}


def affirmed(criteria: Mapping[str, str], given: Mapping[str, bool]) -> dict[str, bool]:
    """The answers, under the design's spelling of each criterion. Refuses unless every criterion is affirmed."""
    answers: dict[str, bool] = {}
    for spelling, answer in given.items():
        name = choose(spelling, criteria, "eligibility criterion", field="eligibility")
        if name in answers:
            raise InvalidInput(f"The criterion {name!r} is given twice.", field="eligibility")
        answers[name] = answer
    unmet = [name for name in criteria if not answers.get(name)]
    if unmet:
        listed = "; ".join(f"{name} ({criteria[name]})" for name in unmet)
        raise InvalidInput(
            f"Every eligibility criterion must be met before anyone is randomised. Not affirmed: {listed}.",
            field=f"eligibility.{unmet[0]}",
            unmet=unmet,
        )
    return answers


def require_id_form(pattern: str | None, participant_id: str, field: str = "participant_id") -> None:
    """Refuse an ID that does not fit the pattern. Case is ignored, as it is in every ID."""
    if pattern is None:
        return
    expression = "".join(_PLACES.get(character, re.escape(character)) for character in pattern)
    # Without ASCII, ignoring case would let the Kelvin sign and a dotless i pass for letters.
    if not re.fullmatch(expression, participant_id, re.IGNORECASE | re.ASCII):
        message = f"The ID {participant_id!r} does not have this trial's form, {describe_id_form(pattern)}."
        raise InvalidInput(message, field=field)


def describe_id_form(pattern: str) -> str:
    meanings = [f"{mark} is a {what}" for mark, what in (("#", "digit"), ("@", "letter")) if mark in pattern]
    return f"{pattern}, where {' and '.join(meanings)}"
