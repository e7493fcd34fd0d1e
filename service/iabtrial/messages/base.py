"""What every request and reply shares."""

from typing import Any, Generic, TypeVar

from pydantic import BaseModel, ConfigDict, Field

from iabtrial.values import Input, Reason

Item = TypeVar("Item")


def example(**document: Any) -> ConfigDict:
    return ConfigDict(json_schema_extra={"examples": [document]})


class Reasoned(Input):
    model_config = example(reason="Decision of the monitoring committee")

    reason: Reason


class Reply(BaseModel):
    """Ignores fields that it does not know, so that an older client can read a newer service."""

    model_config = ConfigDict(frozen=True, from_attributes=True)


class Page(Reply, Generic[Item]):
    items: list[Item]
    next: str | None = Field(description="Pass this as `after` for the next page. Null on the last.")
