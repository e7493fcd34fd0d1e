"""Where a file or an EDC keeps each value, and how it writes it."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field, field_validator

from iabtrial.domain.values import Input, Name, Number, distinct
from iabtrial.errors import InvalidInput
from iabtrial.text import fold

MAX_CODES = 1000
COVARIATE, UNIT = "covariate ", "unit of "
"""Before a covariate's name, its role in an import. Before that role, the role of its unit."""
WHERE = "where "
"""Before a column's name, the role of a column by which rows are chosen."""
BASELINE = "baseline "
"""Likewise, of a site, stratum factor or covariate in an analysis."""
HAD_EVENT = "had_event"
"""The role of the column that says how a time ended. The role `event` is a visit's name."""
DATE, EVENT_DATE, START = "date", "event_date", "start"
"""The roles of the dates from which a time is worked out."""
TIME_OPTIONS = ("event_column", "event_codes", "date_column", "event_date_column", "start_column", "date_order")
SITE_OF_ID = "site of ID"
"""The role of SITEID beside SUBJID, which sites often count from 1."""

DateOrder = Literal["dmy", "mdy"]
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
    event_column: Name | None = Field(None, description="For a time to an event: the column that is 1 for the event.")
    event_codes: dict[Name, Name] = Field({}, max_length=MAX_CODES, description="Whether each code means 1 or 0.")
    date_column: Name | None = Field(None, description="In place of a time: the day of the event or last contact.")
    event_date_column: Name | None = Field(None, description="The day of the event, if it has a column of its own.")
    start_column: Name | None = Field(None, description="The day that dates count from. Default: that of assignment.")
    date_order: DateOrder | None = Field(None, description="Settles dates such as 03/04/2026.")
    covariate_columns: dict[Name, Name] = Field(
        {}, max_length=MAX_CODES, description="For an import: the column, item or code of a covariate, or - to skip it."
    )
    covariate_codes: dict[Name, Name] = Field(
        {}, max_length=MAX_CODES, description="For an import: the level that each covariate:code means."
    )
    covariate_event: Name | None = Field(None, description="For an import: take covariates from this event only.")
    missing_codes: list[Name] = Field([], max_length=MAX_CODES, description="More codes for no value, such as -999.")
    decimal: Literal[".", ","] | None = Field(None, description="The decimal mark, which settles 1,234 and 1.234.")
    encoding: Name | None = Field(None, description="For text that is not Unicode, such as cp1251 or shift_jis.")
    sheet: Name | None = Field(None, description="The Excel sheet, when several have the columns.")
    study: Name | None = Field(None, description="The ODM or FHIR study, when the file has several.")
    where: dict[Name, Name] = Field({}, max_length=20, description="Read only rows with these values, by column.")

    @field_validator("treatment_codes", "outcome_codes", "event_codes")
    @classmethod
    def _check_codes(cls, codes: dict[str, object]) -> dict[str, object]:
        distinct(codes, "code")
        return codes


# For each role, the column names that need no mapping, in ranks. The first rank that a header has wins, and two
# columns of one rank are ambiguous. The last ranks are CDISC's, where STUDYID names the study and not a person.
_USUAL_NAMES = {
    "participant": (
        ("participant_id",),
        (
            *("participant", "record_id", "study_id", "subject_id", "study_subject_id", "subject"),
            *("usubjid", "patient_id", "id"),
        ),
        ("subjid",),
    ),
    "assigned": (("assigned",), ("assigned_arm", "arm"), ("trt01p",), ("trtp",)),
    "treatment": (("received",), ("treatment", "treatment_received"), ("trt01a",), ("trta",)),
    "outcome": (("outcome",), ("aval",)),
    "event": (("redcap_event_name",), ("event_name",), ("avisit",), ("visit",)),
    "instance": (("redcap_repeat_instance",), ("repeat_instance",)),
    "sequence": (("sequence",),),
    "status": (("status",),),
    "first_look": (("first_look",),),
    "look_notes": (("look_notes",),),
    "baseline_corrections": (("baseline_corrections",),),
}
_GUESSED = {"participant": "participant ID", "assigned": "assigned arm", "treatment": "treatment", "outcome": "outcome"}
_REDCAP_LABELS = {"eventname", "repeatinstrument", "repeatinstance", "dataaccessgroup", "surveyidentifier"}
_PROBABILITY = re.compile(r"p[_ .](.+)", re.IGNORECASE)
_LIKE_PROBABILITY = re.compile(r"(^|[\W_])(pr|probs?|probability|propensity)($|[\W_\d])", re.IGNORECASE)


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
    """Finds the column that plays each role, for an import or, with `whole_trial`, for an analysis.

    `outcome_name` is the trial's own name for its outcome. `extra` names further columns, by role. They are
    needed, unless their role is `optional`.
    """

    def __init__(
        self,
        mapping: FieldMapping,
        *,
        whole_trial: bool = False,
        outcome_name: str | None = None,
        extra: Mapping[str, str] | None = None,
        optional: Iterable[str] = (),
    ) -> None:
        self.mapping = mapping
        self._optional = set(optional)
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
            named |= {"first_look": None, "look_notes": None, "baseline_corrections": None}
        self._named = named | dict(extra or {}) | {WHERE + name: name for name in mapping.where}
        self._ranks: dict[str, list[set[str]]] = {}
        for role, name in self._named.items():
            ranks = [[name]] if name else _USUAL_NAMES[role]
            self._ranks[role] = [set(map(name_key, rank)) for rank in ranks]
        if HAD_EVENT in self._named and not mapping.outcome_column:
            self._ranks["outcome"].insert(0, {"time"})
        if outcome_name and not mapping.outcome_column:
            self._ranks["outcome"].insert(1, {name_key(outcome_name)})

    @property
    def covariates(self) -> dict[str, str]:
        """The name or code of each covariate that an import looks for, by role."""
        return {role: name for role, name in self._named.items() if name and role.startswith(COVARIATE)}

    @property
    def event_code(self) -> str | None:
        """The name or code of what says how a time ended, if the outcome is one."""
        return self._named.get(HAD_EVENT)

    def may_use(self, name: str) -> bool:
        """For formats with no header, whose readers must decide what to keep as they go."""
        if self.whole_trial and _PROBABILITY.match(name):
            return True
        key = name_key(name)
        return any(key in rank for ranks in self._ranks.values() for rank in ranks)

    def locate(self, header: Sequence[str]) -> dict[str, int]:
        """The position of each role's column. Allocation probabilities have the roles `p_<arm>`."""
        keys = [name_key(name) for name in header]
        matches = {role: self._matches(role, header, keys) for role, name in self._named.items() if name}
        # A column that the mapping names plays no other role by default, though rows may be chosen by any.
        own = [indices for role, indices in matches.items() if not role.startswith((WHERE, BASELINE))]
        taken = {index for indices in own for index in indices}
        free = ["" if index in taken else key for index, key in enumerate(keys)]
        for role, name in self._named.items():
            if not name:
                matches[role] = self._matches(role, header, free)
        if not self._named["participant"]:
            matches["participant"] = _participant_columns(header, keys, matches)
        self._require(header, {role for role, indices in matches.items() if indices})

        for role, indices in matches.items():
            if len(indices) > 1:
                raise _several(role, [header[index] for index in indices])
        positions = {role: matches[role][0] for role in self._named if matches[role]}
        by_subjid = [keys[index] for index in matches["participant"]] == ["subjid"]
        if self.whole_trial and by_subjid and "siteid" in keys:
            positions[SITE_OF_ID] = keys.index("siteid")
        if self.whole_trial:
            positions |= _probability_columns(header, set(positions.values()))
        return positions

    def remarks(self, header: Sequence[str]) -> list[str]:
        """What `locate` guessed, and what it left unused that a user may expect it to read."""
        positions = self.locate(header)
        remarks = []
        guessed = [
            f"{header[positions[role]][:60]!r} as the {what}"
            for role, what in _GUESSED.items()
            if role in positions and not self._named[role]
            if name_key(header[positions[role]]) not in self._ranks[role][0]
        ]
        if guessed:
            remarks.append(f"Read {', '.join(guessed)}.")
        if self.whole_trial and not any(role.startswith("p_") for role in positions):
            unused = [name for name in header if _LIKE_PROBABILITY.search(name)]
            if unused:
                remarks.append(f"{listed(unused, 10)} was not read. Allocation probabilities need the names p_<arm>.")
        return remarks

    def _matches(self, role: str, header: Sequence[str], keys: list[str]) -> list[int]:
        name = self._named[role]
        if name:
            # REDCap's checkbox___1 and checkbox____1 (code -1) differ only in punctuation.
            exact = [index for index, column in enumerate(header) if fold(column) == fold(name)]
            if exact:
                return exact
        for rank in self._ranks[role]:
            found = [index for index, key in enumerate(keys) if key and key in rank]
            if found:
                return found
        return []

    def _require(self, header: Sequence[str], found: set[str]) -> None:
        needed = [role for role, name in self._named.items() if name and role not in self._optional]
        if DATE in found or EVENT_DATE in found:
            found = found | {"outcome"}
        if self.whole_trial:
            needed += ["assigned", "treatment", "outcome"]
        elif found.isdisjoint(("treatment", "outcome")) and any(role.startswith(COVARIATE) for role in found):
            needed += ["participant"]
        else:
            needed += ["participant", "treatment" if "treatment" in found else "outcome"]
        for role in needed:
            if role in found:
                continue
            name = self._named[role]
            field = "where" if role.startswith(WHERE) else f"{role}_column"
            if role == HAD_EVENT:
                field = "event_column"
            if role.startswith(BASELINE):
                field = "covariates"
            if name:
                wanted, fix = repr(name), ""
            elif role == "outcome" and not self.whole_trial:
                wanted = "'received', 'time' or 'date'" if self.event_code else "'received' or 'outcome'"
                fix = " Rename one, or set the option treatment_column or outcome_column."
            else:
                wanted, fix = repr(_USUAL_NAMES[role][0][0]), f" Rename one, or set the option {field}."
            if role == "outcome" and self.whole_trial and not name and "time" in map(name_key, header):
                fix += " For a time to an event, give --horizon."
            raise MissingColumn(f"There is no column {wanted}. Found: {listed(header)}.{fix}", field, len(found))


def _participant_columns(header: Sequence[str], keys: list[str], matches: dict[str, list[int]]) -> list[int]:
    """The usual names, except in REDCap's and CDISC's files, which have rules of their own."""
    usual = matches["participant"]
    if "participantid" in keys or len(keys) < 2:
        return usual
    first = 0 if keys[0] else 1  # REDCap's record ID comes first, whatever its name. R puts row names before.
    is_free = not any(first in indices for role, indices in matches.items() if role != "participant")
    if is_free and any(key.startswith("redcap") for key in keys[1:3]) and not keys[first].startswith("redcap"):
        return [first]
    if is_free and not usual and _REDCAP_LABELS & set(keys[first + 1 : first + 2]):
        return [first]
    if "usubjid" in keys or "subjid" in keys:
        of_people = [index for index in usual if fold(header[index]) != "studyid"]
        return of_people or [index for index, key in enumerate(keys) if key == "subjid"]
    return usual


def _probability_columns(header: Sequence[str], taken: set[int]) -> dict[str, int]:
    positions = {}
    for index, name in enumerate(header):
        found = _PROBABILITY.match(name)
        if found and index not in taken:
            if f"p_{found[1]}" in positions:
                raise InvalidInput(f"There are two columns named {name[:60]!r}. Remove one.")
            positions[f"p_{found[1]}"] = index
    return positions


def _several(role: str, names: list[str]) -> InvalidInput:
    if role not in _GUESSED:
        return InvalidInput(f"Several columns have the same name or meaning: {listed(names)}. Rename one.")
    return InvalidInput(
        f"Several columns could hold the {role}: {listed(names)}. Rename one, or set the option {role}_column.",
        field=f"{role}_column",
    )
