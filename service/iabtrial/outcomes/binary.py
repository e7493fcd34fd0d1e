"""An outcome that is yes or no."""

from dataclasses import dataclass

from iabtrial.outcomes.base import OutcomeKind, out_of_range


@dataclass(frozen=True, kw_only=True)
class Binary(OutcomeKind):
    name = "binary"

    min: float = 0
    max: float = 1

    def __post_init__(self) -> None:
        if (self.min, self.max) != (0, 1):
            raise ValueError("A binary outcome is 0 or 1, so leave out min and max.")

    def check_value(self, value: float) -> None:
        if value not in (0, 1):
            raise out_of_range(value, "0 or 1")

    @property
    def is_proportion(self) -> bool:
        return True
