"""What the REDCap use cases give back. The API, the console and the client share these."""

from typing import Any, Literal

from pydantic import Field

from iabtrial.messages.base import Reasoned, Reply, example
from iabtrial.values import Name

Side = Literal["here", "redcap"]


class RedcapStatus(Reply):
    """The state of a trial's REDCap connection. It holds no secret, arm or outcome."""

    project_id: str
    project_title: str
    settings: dict[str, Any] = Field(description="As connected, with events and codes filled in, and no token.")
    connected_at: str
    last_trigger_at: str | None
    last_poll_at: str | None
    syncing: bool = Field(description="Records are waiting to be read or written.")
    error: str | None = Field(description="Why nothing is being read at the moment.")
    retry_at: str | None = Field(description="When REDCap is tried again after `error`.")
    written: int = Field(description="Participants whose arm has reached REDCap.")
    unwritten: int = Field(description="Participants whose arm has not, leaving out those assigned in error.")
    without_record: list[str] = Field(description="The first 100 of the unwritten who have no record in REDCap.")
    problems: int = Field(description="Records that need attention.")
    warnings: list[str] = Field([], description="What is amiss with the connection as a whole, though it goes on.")
    trigger_url: str | None = Field(None, description="For the Data Entry Trigger. Shown only when it is made.")


class RedcapPreview(Reply):
    project_id: str
    project_title: str
    settings: dict[str, Any] = Field(description="With events and codes filled in, and no token.")
    records: int
    to_assign: int = Field(description="Complete, eligible records with no arm, which connecting would assign.")
    warnings: list[str] = Field([], description="What is amiss, though it does not prevent connecting.")


class RedcapProblem(Reply):
    record: str
    field: str = Field(description="record, enrolment, arm, treatment or outcome.")
    message: str
    conflict: str | None = Field(None, description="Set when an admin can settle this. Pass it to `settle`.")
    keep: list[Side] = Field([], description="The ways in which the conflict can be settled.")
    here: str | float | None = None
    redcap: str | float | None = None


class Settlement(Reasoned):
    model_config = example(record="17", conflict="5f1c0a9e2b7d", keep="here", reason="Checked the source")

    record: Name
    conflict: Name
    keep: Side
