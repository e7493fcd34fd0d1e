"""The fields in which staff enter a time to an event."""

from collections.abc import Mapping
from typing import Any

from iabtrial.console import words
from iabtrial.console.controls import DATE, NUMBER, YES_NO
from iabtrial.console.forms import Field
from iabtrial.errors import InvalidInput
from iabtrial.messages.participants import ParticipantView

NAMES = ("event", "date", "time")


def fields(outcome: Mapping[str, Any]) -> list[Field]:
    unit = outcome["unit"]
    label = f"{outcome['name']}: has it happened?" if outcome["name"] else "Has the event happened?"
    until = f"Follow-up goes on until the event, or for {words.number(outcome['horizon'])} {unit}."
    return [
        Field("event", label, until, YES_NO, {"yes": "Yes", "no": "No, event-free so far"}),
        Field("date", "Date", "Of the event, or the last day on which they were known to be event-free.", DATE),
        Field(
            "time",
            f"Or {unit} since assignment",
            "The day of assignment is 0.",
            NUMBER,
            attributes={"inputmode": "decimal"},
        ),
    ]


def checked(values: dict[str, Any], shown: ParticipantView) -> dict[str, Any]:
    """A form that corrects starts with the recorded time, which a date then replaces."""
    if "date" in values and "time" in values:
        if values["time"] != shown.time:
            raise InvalidInput("Enter a date or a time, not both.", field="time")
        values = {name: value for name, value in values.items() if name != "time"}
    has_time = "date" in values or "time" in values
    if has_time and "event" not in values:
        raise InvalidInput("Say whether the event has happened.", field="event")
    if "event" in values and not has_time:
        raise InvalidInput("Enter the date, or the time below.", field="date")
    return values
