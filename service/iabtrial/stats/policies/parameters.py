"""The kinds of parameter that a policy can declare. Designs, `--policy` and the console's form follow from these."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from iabtrial.errors import InvalidInput, mentioning
from iabtrial.stats.data import MAX_OUTCOME

_SMALLEST = 1 / MAX_OUTCOME


@dataclass(frozen=True)
class Parameter(ABC):
    """Annotates a field of a policy, as in `gamma: Annotated[float, PositiveNumber("Label", "Help.")] = 20.0`."""

    label: str
    help: str

    @abstractmethod
    def check(self, name: str, value: Any) -> Any:
        """The value as the policy holds it. Raises InvalidInput."""

    @abstractmethod
    def read(self, name: str, text: str) -> Any:
        """Parse a value as `--policy` gives it. Raises InvalidInput."""

    @abstractmethod
    def write(self, value: Any) -> str:
        """Format a value as `--policy` takes it."""


class PositiveNumber(Parameter):
    def check(self, name: str, value: Any) -> float:
        if isinstance(value, int | float) and _SMALLEST <= value <= MAX_OUTCOME:
            return float(value)
        allowed = f"a positive number from {_SMALLEST:g} to {MAX_OUTCOME:g}, not {value!r}."
        raise InvalidInput(mentioning("{parameter} must be ", parameter=name) + allowed)

    def read(self, name: str, text: str) -> float:
        try:
            return float(text)
        except ValueError:
            raise unreadable(name, "a number", text) from None

    def write(self, value: float) -> str:
        return str(value)


class WholeNumbers(Parameter):
    """A list of positive whole numbers. `--policy` text joins them with colons, as in `ratio=3:1:1`."""

    def check(self, name: str, value: Any) -> tuple[int, ...]:
        if isinstance(value, list | tuple) and all(type(item) is int and item > 0 for item in value):
            return tuple(value)
        raise InvalidInput(mentioning("{parameter} must be a list of positive whole numbers.", parameter=name))

    def read(self, name: str, text: str) -> list[int]:
        try:
            return [int(item) for item in text.split(":")]
        except ValueError:
            raise unreadable(name, "whole numbers joined by colons", text) from None

    def write(self, value: list[int]) -> str:
        return ":".join(map(str, value))


def unreadable(name: str, wanted: str, text: str) -> InvalidInput:
    return InvalidInput(f"The policy's {name} must be {wanted}, not {text!r}.")
