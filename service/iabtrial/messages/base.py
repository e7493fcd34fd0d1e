"""What every request and reply shares."""

from typing import Any, Generic, TypeVar

from pydantic import BaseModel, ConfigDict, Field

from iabtrial.values import Input, Reason

Item = TypeVar("Item")


def example(**document: Any) -> ConfigDict:
    return ConfigDict(json_schema_extra={"examples": [document]})


class Reasoned(Input):
    """A request that gives its reason, for the audit trail."""

    model_config = example(reason="Advice of the data monitoring committee")

    reason: Reason


class Reply(BaseModel):
    """The base of every reply. It ignores unknown fields, so that an older client can read a newer service."""

    model_config = ConfigDict(frozen=True, from_attributes=True)


class Page(Reply, Generic[Item]):
    items: list[Item]
    next: str | None = Field(description="Pass this as `after` for the next page. Null on the last.")
