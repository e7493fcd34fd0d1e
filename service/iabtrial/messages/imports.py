"""What an import reports. The API, the console and the client share it."""

from pydantic import Field, SkipValidation

from iabtrial.messages.base import Reply

_Sentence = SkipValidation[str]
"""Validation would make plain text of a `Message`, and the console needs the options that it mentions."""


class ImportChange(Reply):
    line: int
    participant_id: str
    kind: str = Field(description="`recorded`, or `corrected` when it replaces or removes something.")
    treatment: str | None
    outcome: float | None
    previous_treatment: str | None
    previous_outcome: float | None
    event: bool | None = Field(None, description="For a time to an event, whose time is in `outcome`.")
    previous_event: bool | None = None
    missing: bool = Field(False, description="The file says that the outcome will never be known.")


class CovariateChange(Reply):
    line: int
    participant_id: str
    covariates: dict[str, float | str] = Field(description="Those that are new or different.")
    previous: dict[str, float | str | None] = Field({}, description="Null where one was not known.")


class ImportProblem(Reply):
    line: int
    participant_id: str | None
    message: _Sentence


class ImportResult(Reply):
    """The counts and changes say what was done or, when nothing was saved, what the good rows would do."""

    saved: bool = Field(description="False for a dry run, and whenever there is a problem.")
    recorded: int = Field(description="Participants who get a value that was due.")
    corrected: int
    unchanged: int = Field(description="Participants who already have the file's values.")
    blank: int = Field(description="Participants for whom the file has no value.")
    unit: str = Field(description="What `line` counts: `line`, `row` (Excel) or `entry` (JSON).")
    changes: list[ImportChange]
    covariate_changes: list[CovariateChange] = Field([], description="These participants count as `corrected`.")
    problems: list[ImportProblem] = Field(description="The first 1,000, by line.")
    problem_count: int = Field(0, description="How many problems there are in all.")
    notes: list[_Sentence] = Field(description="What the reader assumed or left out.")
