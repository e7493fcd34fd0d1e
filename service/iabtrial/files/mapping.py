"""Where a file or an EDC keeps each value, and how it writes it."""

import re
from collections.abc import Iterable, Sequence
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field, field_validator

from iabtrial.domain.values import Input, Name, Number, distinct
from iabtrial.errors import InvalidInput
from iabtrial.text import fold

MAX_CODES = 1000

Instance = Annotated[
    str,
    Field(pattern=r"^(first|last|[1-9][0-9]{0,8})$"),
    BeforeValidator(lambda value: str(value) if type(value) is int else value),
]


class FieldMapping(Input):
    """Everything is optional: a file with the columns participant_id, received and outcome needs no mapping."""

    participant_column: Name | None = Field(None, description="The column of participant IDs.")
    assigned_column: Name | None = Field(None, description="The column of assigned arms. An import never reads it.")
    treatment_column: Name | None = Field(None, description="The column or ODM item of the treatment received.")
    outcome_column: Name | None = Field(None, description="The column, ODM item or FHIR code of the outcome.")
    treatment_event: Name | None = Field(None, description="Take the treatment from this event only.")
    outcome_event: Name | None = Field(None, description="Take the outcome from this event only.")
    treatment_instance: Instance | None = Field(None, description="Of a repeating form: first, last or a number.")
    outcome_instance: Instance | None = Field(None, description="Of a repeating form: first, last or a number.")
    treatment_codes: dict[Name, Name] = Field({}, max_length=MAX_CODES, description="The arm that each code means.")
    outcome_codes: dict[Name, Number] = Field({}, max_length=MAX_CODES, description="The number that each code means.")
    missing_codes: list[Name] = Field([], max_length=MAX_CODES, description="More codes for no value, such as -999.")
    decimal: Literal[".", ","] | None = Field(None, description="The decimal mark, which settles 1,234 and 1.234.")
    encoding: Name | None = Field(None, description="For text that is not Unicode, such as cp1251 or shift_jis.")
    sheet: Name | None = Field(None, description="The Excel sheet, when several have the columns.")
    study: Name | None = Field(None, description="The ODM or FHIR study, when the file has several.")

    @field_validator("treatment_codes", "outcome_codes")
    @classmethod
    def _check_codes(cls, codes: dict[str, object]) -> dict[str, object]:
        distinct(codes, "code")
        return codes


# For each role, the column names that need no mapping. The first wins; two of the others are ambiguous.
_USUAL_NAMES = {
    "participant": (
        *("participant_id", "participant", "record_id", "study_id", "subject_id", "study_subject_id", "subject"),
        *("usubjid", "patient_id", "id"),
    ),
    "assigned": ("assigned", "assigned_arm", "arm"),
    "treatment": ("received", "treatment", "treatment_received"),
    "outcome": ("outcome",),
    "event": ("redcap_event_name", "event_name"),
    "instance": ("redcap_repeat_instance", "repeat_instance"),
    "sequence": ("sequence",),
    "status": ("status",),
}
_PROBABILITY = re.compile(r"p[_ .](.+)", re.IGNORECASE)


def name_key(name: str) -> str:
    """`Participant ID`, `participant_id` and R's `participant.id` are one name."""
    return re.sub(r"[\W_]+", "", fold(name))


def is_export(header: Iterable[str]) -> bool:
    """Whether these are the columns of this service's own export."""
    return {"sequence", "participantid", "status", "assignedat"} <= set(map(name_key, header))


def listed(names: Iterable[str], most: int = 30) -> str:
    names = [name for name in names if name]
    return (", ".join(repr(name[:60]) for name in names[:most]) or "none") + (", ..." if len(names) > most else "")


class MissingColumn(InvalidInput):
    """A row of names that lacks a needed column. `found` counts the columns that it does have."""

    def __init__(self, message: str, field: str | None, found: int) -> None:
        super().__init__(message, field=field)
        self.found = found


class Columns:
    """Finds the column that plays each role, for an import or, with `whole_trial`, for an analysis."""

    def __init__(self, mapping: FieldMapping, *, whole_trial: bool = False) -> None:
        self.mapping = mapping
        self.whole_trial = whole_trial
        named = {
            "participant": mapping.participant_column,
            "treatment": mapping.treatment_column,
            "outcome": mapping.outcome_column,
            "event": None,
            "instance": None,
        }
        if whole_trial:
            named |= {"assigned": mapping.assigned_column, "sequence": None, "status": None}
        self._named = named
        self._keys = {
            role: [name_key(name)] if name else [name_key(usual) for usual in _USUAL_NAMES[role]]
            for role, name in named.items()
        }

    def may_use(self, name: str) -> bool:
        """For formats with no header, whose readers must decide what to keep as they go."""
        key = name_key(name)
        return any(key in keys for keys in self._keys.values()) or bool(self.whole_trial and _PROBABILITY.match(name))

    def locate(self, header: Sequence[str]) -> dict[str, int]:
        """The position of each role's column. Allocation probabilities have the roles `p_<arm>`."""
        keys = [name_key(name) for name in header]
        matches = {role: self._matches(role, header, keys) for role in self._named}
        for role, name in self._named.items():  # A column that the mapping names plays no other role by default.
            if name:
                for other in (other for other, named in self._named.items() if not named):
                    matches[other] = [index for index in matches[other] if index not in matches[role]]
        if not self._named["participant"] and header and any(key.startswith("redcap") for key in keys[1:3]):
            first = 0 if keys[0] else 1  # REDCap's record ID comes first, whatever its name. R puts row names before.
            if "participantid" not in keys and not keys[first].startswith("redcap"):
                matches["participant"] = [first]
        self._require(header, {role for role, indices in matches.items() if indices})
        for role, indices in matches.items():
            if len(indices) > 1:
                raise InvalidInput(
                    f"Several columns could hold the {role}: {listed(header[index] for index in indices)}. "
                    f"Rename one, or set the option {role}_column.",
                    field=f"{role}_column",
                )
        positions = {role: indices[0] for role, indices in matches.items() if indices}
        for index, name in enumerate(header if self.whole_trial else ()):
            if (found := _PROBABILITY.match(name)) and index not in positions.values():
                if f"p_{found[1]}" in positions:
                    raise InvalidInput(f"There are two columns named {name!r}. Remove one.")
                positions[f"p_{found[1]}"] = index
        return positions

    def _matches(self, role: str, header: Sequence[str], keys: list[str]) -> list[int]:
        if name := self._named[role]:
            # REDCap's checkbox___1 and checkbox____1 (code -1) differ only in punctuation.
            exact = [index for index, column in enumerate(header) if fold(column) == fold(name)]
            if exact:
                return exact
        first = [index for index, key in enumerate(keys) if key and key == self._keys[role][0]]
        return first or [index for index, key in enumerate(keys) if key and key in self._keys[role]]

    def _require(self, header: Sequence[str], found: set[str]) -> None:
        needed = [role for role, name in self._named.items() if name]
        if self.whole_trial:
            needed += ["assigned", "treatment", "outcome"]
        else:
            needed += ["participant", "treatment" if "treatment" in found else "outcome"]
        for role in needed:
            if role not in found:
                name = self._named[role]
                wanted = repr(name or _USUAL_NAMES[role][0])
                options = f"{role}_column"
                if role == "outcome" and not name and not self.whole_trial:
                    wanted, options = "'received' or 'outcome'", "treatment_column or outcome_column"
                fix = "" if name else f" Rename one, or set the option {options}."
                message = f"There is no column {wanted}. Found: {listed(header)}.{fix}"
                raise MissingColumn(message, f"{role}_column", len(found))
