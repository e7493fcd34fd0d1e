"""Requests and replies about one participant."""

import datetime
import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from iabtrial.domain.design.covariates import MAX_COVARIATES, GivenValue
from iabtrial.domain.design.due_dates import Timing
from iabtrial.domain.design.eligibility import MAX_CRITERIA
from iabtrial.domain.design.spec import MAX_FACTORS
from iabtrial.errors import mentioning
from iabtrial.messages.base import Reply, example
from iabtrial.values import Count, Flag, Input, Name, Number, Reason, TrialId

Outcome = Annotated[
    Number,
    BeforeValidator(lambda value: float(value) if type(value) is bool else value, json_schema_input_type=Number | bool),
]
Happened = Annotated[
    Flag,
    BeforeValidator(
        lambda value: bool(value) if value in (0, 1) else value, json_schema_input_type=bool | Literal[0, 1]
    ),
]


def _written_in_full(value: object) -> object:
    is_iso_text = isinstance(value, str) and re.fullmatch(r"\d{4}-\d\d-\d\d", value)
    if not is_iso_text and not isinstance(value, datetime.date):
        raise ValueError(
            "Write the date as year-month-day, such as 2026-04-03. In other forms, day and month are ambiguous."
        )
    return value


Day = Annotated[datetime.date, BeforeValidator(_written_in_full)]
Strata = Annotated[dict[Name, Name], Field(max_length=MAX_FACTORS)]
Covariates = Annotated[dict[Name, GivenValue], Field(max_length=MAX_COVARIATES)]


class Enrolment(Input):
    model_config = example(participant_id="P-001")

    participant_id: Name
    site: Name | None = None
    strata: Strata | None = None
    covariates: Covariates | None = Field(None, description="A number or a level for each. Any may be absent or null.")
    eligibility: Annotated[dict[Name, Flag], Field(max_length=MAX_CRITERIA)] | None = Field(
        None, description="True for each of the design's criteria."
    )


class OutcomeReport(Input):
    """Name the participant by `assignment_id`, or by `trial_id` and `participant_id`."""

    model_config = example(trial_id="dose-finding", participant_id="P-001", treatment="low", outcome=62.5)

    assignment_id: Name | None = None
    trial_id: TrialId | None = None
    participant_id: Name | None = None
    treatment: Name | None = Field(
        None, description="The treatment taken: an arm's name or a kit's code, or `off_protocol`."
    )
    outcome: Outcome | None = None
    time: Number | None = Field(None, description="From assignment to the event, or to the last event-free contact.")
    date: Day | None = Field(None, description="The day of that event or contact, in place of `time`.")
    event: Happened | None = Field(None, description="With `time` or `date`. False means event-free so far.")
    reason: Reason | None = Field(None, description="Why a recorded value changes. Needed for a correction.")
    revision: Count | None = Field(None, description="From the last reply. Needed for a correction.")

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.assignment_id is None and (self.trial_id is None or self.participant_id is None):
            raise ValueError("Name the participant by assignment_id, or by trial_id and participant_id.")
        if sum(value is not None for value in (self.outcome, self.time, self.date)) > 1:
            raise ValueError("Give only one of outcome, time and date.")
        has_time = self.time is not None or self.date is not None
        if self.event is not None and not has_time:
            raise ValueError("An event needs its time. Give time or date with it.")
        if has_time and self.event is None:
            raise ValueError("Say how the time ended: event is true for the event, or false for event-free so far.")
        if self.treatment is None and self.outcome is None and not has_time:
            raise ValueError("Give a treatment, an outcome or both.")
        return self


class ParticipantAction(Input):
    model_config = example(participant_id="P-001", reason="Moved away", revision=0)

    participant_id: Name
    reason: Reason
    revision: Count | None = Field(None, description="From the last reply. Needed to remove a recorded value.")


class Retraction(ParticipantAction):
    model_config = example(participant_id="P-001", field="outcome", reason="Another person's result", revision=1)

    field: Literal["treatment", "outcome"]


class BaselineCorrection(Input):
    """A correction of a participant's ID, site, strata or covariates. What is not given stays as it is."""

    model_config = example(participant_id="P-001", new_participant_id="P-010", reason="Mistyped", revision=0)

    participant_id: Name
    reason: Reason
    revision: Count = Field(description="From the last reply.")
    new_participant_id: Name | None = None
    site: Name | None = None
    strata: Strata | None = Field(None, description="The factors to change.")
    covariates: Covariates | None = Field(None, description="Those to add or change. Null removes one.")

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if not (self.new_participant_id or self.site or self.strata or self.covariates):
            raise ValueError(mentioning("Give any of {new_participant_id}, {site}, {strata} and {covariates}."))
        return self


class RandomisedAs(Reply):
    participant_id: str
    site: str | None
    strata: dict[str, str]
    covariates: dict[str, float | str]


def _unused(value: object) -> bool:
    """Whether to leave a field about kits out of a reply, as in every open-label trial."""
    return not value


class Assignment(Reply):
    assignment_id: str
    trial_id: str
    participant_id: str
    arm: str = Field(description="In a double-blind trial, `blinded`.")
    assigned_at: str
    kit: str | None = Field(
        None, description="In a double-blind trial, the code of their latest kit.", exclude_if=_unused
    )


class ParticipantView(Assignment):
    """A participant's record. It has no sequence number or probabilities, which would show where a block stands."""

    site: str | None
    strata: dict[str, str]
    treatment: str | None
    outcome: float | None
    time: float | None = Field(None, description="For a time to an event, in place of `outcome`.")
    event: bool | None = Field(None, description="Whether that time ended in the event.")
    followed_up: bool | None = Field(None, description="With a time: whether it reaches the event or the horizon.")
    status: str = Field(description="pending, complete, missing, withdrawn or in_error.")
    revision: int
    kits: list[str] = Field([], description="Every kit that they were dispensed, oldest first.", exclude_if=_unused)
    kit_taken: str | None = Field(None, description="The kit that held their treatment.", exclude_if=_unused)
    covariates: dict[str, float | str] = Field({}, description="Those that are known.")
    eligibility: dict[str, bool] = Field({}, description="The criteria that were affirmed before randomisation.")
    as_randomised: RandomisedAs | None = Field(
        None, description="The values at randomisation, if any was corrected since."
    )

    @property
    def due(self) -> list[str]:
        """The values that are not recorded. A time is due until follow-up is complete."""
        is_known = {"treatment": self.treatment is not None, "outcome": self.outcome is not None or self.followed_up}
        return [name for name, known in is_known.items() if not known]


class WorklistRow(Reply):
    """What is due for a participant. It has no arm, treatment or outcome: a list of those would be a result."""

    participant_id: str
    site: str | None
    assigned_at: str
    status: str
    due: list[str] = Field(description="The values that are not recorded.")
    due_on: datetime.date | None = Field(None, description="For someone pending, if the design has `outcome_due`.")
    timing: Timing | None = None


class HistoryEntry(Reply):
    """One change to a participant, with only the values that the reader may see."""

    at: str
    actor: str
    kind: str
    before: dict[str, Any]
    after: dict[str, Any]
    reason: str | None
