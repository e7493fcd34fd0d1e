"""What callers send to the use cases and get back. The API and the client share these."""

from typing import Annotated, Any, Generic, Literal, Self, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from iabtrial.trials.access import Role
from iabtrial.trials.design import MAX_FACTORS
from iabtrial.trials.values import Count, Input, Name, Number, Reason, TrialId

Item = TypeVar("Item")
Outcome = Annotated[
    Number,
    BeforeValidator(lambda value: float(value) if type(value) is bool else value, json_schema_input_type=Number | bool),
]


def _example(**document: Any) -> ConfigDict:
    return ConfigDict(json_schema_extra={"examples": [document]})


class Enrolment(Input):
    model_config = _example(participant_id="P-001")

    participant_id: Name
    site: Name | None = None
    strata: Annotated[dict[Name, Name], Field(max_length=MAX_FACTORS)] | None = None


class OutcomeReport(Input):
    """Name the participant by `assignment_id`, or by `trial_id` and `participant_id`."""

    model_config = _example(trial_id="dose-finding", participant_id="P-001", treatment="low", outcome=62.5)

    assignment_id: Name | None = None
    trial_id: TrialId | None = None
    participant_id: Name | None = None
    treatment: Name | None = Field(None, description="The treatment taken: an arm's name, or `off_protocol`.")
    outcome: Outcome | None = None
    reason: Reason | None = Field(None, description="Why a recorded value changes. Needed for a correction.")
    revision: Count | None = Field(None, description="From the last reply. Needed for a correction.")

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.assignment_id is None and (self.trial_id is None or self.participant_id is None):
            raise ValueError("Name the participant by assignment_id, or by trial_id and participant_id.")
        if self.treatment is None and self.outcome is None:
            raise ValueError("Give a treatment, an outcome or both.")
        return self


class Reasoned(Input):
    model_config = _example(reason="Decision of the monitoring committee")

    reason: Reason


class ParticipantAction(Input):
    model_config = _example(participant_id="P-001", reason="Moved away", revision=0)

    participant_id: Name
    reason: Reason
    revision: Count | None = Field(None, description="From the last reply. Needed to remove a recorded value.")


class Retraction(ParticipantAction):
    model_config = _example(participant_id="P-001", field="outcome", reason="Another person's result", revision=1)

    field: Literal["treatment", "outcome"]


class ArmClosure(Reasoned):
    model_config = _example(arm="high", reason="Safety signal")

    arm: Name


class Amendment(Reasoned):
    model_config = _example(changes={"max_participants": 800}, reason="Protocol version 2")

    changes: dict[str, Any] = Field(description="Design fields and their new values.")


class Grant(Input):
    """Who gets which access: for a token, or for a person."""

    model_config = _example(name="Site A coordinator", role="coordinator", trial_id="dose-finding")

    name: Name
    role: Role
    trial_id: TrialId | None = None
    site: Name | None = None

    @model_validator(mode="after")
    def _scope(self) -> Self:
        if self.role == "admin" and self.trial_id is not None:
            raise ValueError("An admin has access to every trial, so leave out trial_id.")
        if self.role != "admin" and self.trial_id is None:
            raise ValueError(f"A {self.role} works in one trial, so give its trial_id.")
        if self.role != "coordinator" and self.site is not None:
            raise ValueError("Only a coordinator can be limited to a site.")
        return self


class Reply(BaseModel):
    """Ignores fields that it does not know, so that an older client can read a newer service."""

    model_config = ConfigDict(frozen=True, from_attributes=True)


class Page(Reply, Generic[Item]):
    items: list[Item]
    next: str | None = Field(description="Pass this as `after` for the next page. Null on the last.")


class Assignment(Reply):
    assignment_id: str
    trial_id: str
    participant_id: str
    arm: str
    assigned_at: str


class ParticipantView(Assignment):
    """Holds no sequence number or probabilities, which would tell site staff where a block stands."""

    site: str | None
    strata: dict[str, str]
    treatment: str | None
    outcome: float | None
    status: str = Field(description="pending, complete, missing, withdrawn or in_error.")
    revision: int


class TrialView(Reply):
    """A coordinator gets only the fields up to `created_at`."""

    id: str
    title: str | None
    arms: list[str]
    outcome: dict[str, Any]
    sites: list[str]
    strata: dict[str, list[str]]
    mode: str
    status: str = Field(description="open, paused, closed or locked.")
    created_at: str
    enrolled: int | None = None
    amendment: int | None = Field(None, description="The number of the latest amendment.")
    closed_arms: list[str] | None = None
    policy: dict[str, Any] | None = None
    burn_in: int | None = None
    min_probability: float | None = None
    update_every: int | None = None
    max_participants: int | None = None
    planned_size: int | None = None
    stratify_by_site: bool | None = None
    off_protocol: str | None = None
    stopping: dict[str, Any] | None = None
    seed: int | None = None
    ledger_length: int | None = None
    ledger_head: str | None = Field(None, description="Note this down, and later give it to `iabtrial verify --head`.")


class Estimates(Reply):
    """Lists are in arm order.

    `treatment_means` are treatment effects only if assignment acts only through the treatment taken, effects do not
    depend on compliance type, and `compliance` is invertible.
    """

    arms: list[str]
    assigned: list[int]
    completed: list[int] = Field(description="Those with both a treatment and an outcome.")
    counts: list[list[int]] = Field(description="The completed, by assigned arm and then by treatment taken.")
    off_protocol: list[int] = Field(description="The completed who are in `itt_means` but not in `counts`.")
    compliance: list[list[float]]
    itt_means: list[float | None]
    treatment_means: list[float] | None = Field(description="The 2SLS estimate, or null when it is not estimable.")
    probabilities: list[float] = Field(description="For the next assignment. For blocks, their target ratio.")


class TokenView(Reply):
    id: str
    name: str
    role: str
    trial_id: str | None
    site: str | None
    created_at: str
    revoked_at: str | None


class IssuedToken(TokenView):
    token: str = Field(description="Shown this once. Only its hash is stored.")


class LedgerEntry(Reply):
    position: int
    at: str
    actor: str
    actor_id: str
    kind: str
    data: dict[str, Any]
    hash: str
