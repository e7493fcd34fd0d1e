"""What every kind of outcome must answer, and what is recorded of one."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from iabtrial.errors import InvalidInput
from iabtrial.stats.survival import Horizon


class Measured(NamedTuple):
    """One participant's outcome. Only a time has an `event`, which says whether it ended in one."""

    value: float | None = None
    event: bool | None = None

    def extends(self, earlier: "Measured") -> bool:
        """Whether this is the same follow-up, grown: a later event-free time, or an event after it."""
        if earlier.event is not False or earlier.value is None or self.value is None:
            return False
        return self.value > earlier.value

    def in_words(self) -> str:
        """For a time: as `event at 30` or `event-free at 30`, with every digit."""
        time = repr(self.value).removesuffix(".0")
        return f"event at {time}" if self.event else f"event-free at {time}"

    @classmethod
    def from_words(cls, words: str) -> "Measured":
        ending, _, time = words.partition(" at ")
        return cls(float(time), ending == "event")


NOTHING = Measured()


@dataclass(frozen=True, kw_only=True)
class OutcomeKind(ABC):
    """Its fields are the settings that it takes from a design. Settings that do not fit raise ValueError."""

    name: ClassVar[str]

    @abstractmethod
    def check_value(self, value: float) -> None:
        """Raise InvalidInput for a number that cannot be one of these outcomes."""

    def check(self, measured: Measured) -> None:
        if measured.event is not None:
            raise InvalidInput("This trial's outcome is not a time to an event. Give it as outcome.", field="time")
        if measured.value is not None:
            self.check_value(measured.value)

    def is_final(self, measured: Measured) -> bool:
        """Whether nothing more of the outcome is due."""
        return measured.value is not None

    def when_missing(self, measured: Measured) -> Measured:
        """What stays on record once the outcome will never be known."""
        return NOTHING

    @property
    def compared_at(self) -> Horizon | None:
        """The horizon, if outcomes can be censored."""
        return None

    @property
    def is_proportion(self) -> bool:
        """Whether an effect is a difference between two shares."""
        return False

    @property
    def days_until_due(self) -> int | None:
        """From assignment, if the kind itself says."""
        return None


def out_of_range(value: float, allowed: str) -> InvalidInput:
    return InvalidInput(f"The outcome {value:.15g} is out of range: it must be {allowed}.", field="outcome")
