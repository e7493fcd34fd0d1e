"""An outcome that is any number, within limits if there are any."""

from dataclasses import dataclass

from iabtrial.outcomes.base import OutcomeKind, out_of_range
from iabtrial.values import range_in_words


@dataclass(frozen=True, kw_only=True)
class Continuous(OutcomeKind):
    name = "continuous"

    min: float | None = None
    max: float | None = None
    unit: str | None = None

    def check_value(self, value: float) -> None:
        is_low = self.min is not None and value < self.min
        is_high = self.max is not None and value > self.max
        if is_low or is_high:
            raise out_of_range(value, range_in_words(self.min, self.max))
