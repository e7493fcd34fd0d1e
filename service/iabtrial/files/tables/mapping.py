"""Where a file or an EDC keeps each value, and how it writes it."""

import re
from collections.abc import Iterable
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field, field_validator

from iabtrial.text import fold
from iabtrial.values import Input, Name, Number, distinct

MAX_CODES = 1000
COVARIATE, UNIT = "covariate ", "unit of "
"""Prefixes of roles in an import, as in `covariate age` and `unit of covariate age`."""
WHERE = "where "
"""The prefix for a column by which rows are chosen, as in `where PARAMCD`."""
BASELINE = "baseline "
"""The prefix for a site, stratum factor or covariate in an analysis."""
HAD_EVENT = "had_event"
"""The role of the column that says whether a time ended in the event. REDCap's events have the role `visit`."""
DATE, EVENT_DATE, START = "date", "event_date", "start"
"""The roles of the dates from which a time is worked out."""
TIME_OPTIONS = ("event_column", "event_codes", "date_column", "event_date_column", "start_column", "date_order")
SITE_OF_ID = "site of ID"
"""The role of CDISC's SITEID, which tells participants apart where each site numbers SUBJID from 1."""

DateOrder = Literal["dmy", "mdy"]
Instance = Annotated[
    str,
    Field(pattern=r"^(first|last|[1-9][0-9]{0,8})$"),
    BeforeValidator(lambda value: str(value) if type(value) is int else value),
]


class FieldMapping(Input):
    """The options for reading a file. One with the columns participant_id, received and outcome needs no mapping."""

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
    start_column: Name | None = Field(None, description="The day that dates count from. Default: randomisation.")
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


def name_key(name: str) -> str:
    """The key under which headings match: `Participant ID`, `participant_id` and R's `participant.id` share one."""
    return re.sub(r"[\W_]+", "", fold(name))


def listed(names: Iterable[str], most: int = 30) -> str:
    """The first few names, quoted, for a message."""
    names = [name for name in names if name]
    return (", ".join(repr(name[:60]) for name in names[:most]) or "none") + (", ..." if len(names) > most else "")
