"""A covariate in a design: a number, or one of a list of levels."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, WithJsonSchema, model_validator

from iabtrial.errors import InvalidInput
from iabtrial.stats.data import MAX_OUTCOME
from iabtrial.text import choose
from iabtrial.values import MAX_NAME, Input, Name, Number, distinct, range_in_words

MAX_COVARIATES = 50
MAX_LEVELS = 500

CovariateValue = float | str
GivenValue = Annotated[Any, WithJsonSchema({"anyOf": [{"type": "number"}, {"type": "string"}, {"type": "null"}]})]
"""A covariate's value in a request. It is checked later, against the design, so that an error can name the choices."""


class CovariateSpec(Input):
    """`{"kind": "number"}`, with `min` and `max` if it has a range, or `{"levels": [...]}`."""

    kind: Literal["number", "levels"] | None = None
    levels: Annotated[list[Name], Field(min_length=2, max_length=MAX_LEVELS)] | None = None
    min: Number | None = None
    max: Number | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.kind == "number") == (self.levels is not None):
            raise ValueError('Give either "kind": "number" or a list of levels.')
        if self.levels is not None:
            distinct(self.levels, "level")
            if self.min is not None or self.max is not None:
                raise ValueError("Only a number has a min or max.")
        if self.min is not None and self.max is not None and self.min >= self.max:
            raise ValueError("The lowest value (min) must be less than the highest (max).")
        return self

    @property
    def range(self) -> str:
        return range_in_words(self.min, self.max)

    def value(self, name: str, given: object) -> CovariateValue:
        """The number, or the level as the design spells it."""
        if self.levels is None:
            return self._number(name, given)
        if isinstance(given, float) and given.is_integer():
            given = int(given)
        return choose(str(given)[: MAX_NAME + 1], self.levels, f"level of {name}", field=f"covariates.{name}")

    def _number(self, name: str, given: object) -> float:
        field = f"covariates.{name}"
        if isinstance(given, bool) or not isinstance(given, int | float) or not abs(given) <= MAX_OUTCOME:
            shown = repr(given)[:MAX_NAME]
            raise InvalidInput(f"{name} must be a number, not {shown}. If it is not known, leave it out.", field=field)
        too_low = self.min is not None and given < self.min
        too_high = self.max is not None and given > self.max
        if too_low or too_high:
            raise InvalidInput(f"{name} {given:.15g} is out of range: it must be {self.range}.", field=field)
        return given + 0.0


def checked_covariates(
    specs: Mapping[str, CovariateSpec], given: Mapping[str, object]
) -> dict[str, CovariateValue | None]:
    """Names and values as the design spells them. None stands for a value that is not known."""
    values: dict[str, CovariateValue | None] = {}
    for spelling, value in given.items():
        name = choose(spelling, specs, "covariate", field="covariates")
        if name in values:
            raise InvalidInput(f"The covariate {name!r} is given twice.", field="covariates")
        values[name] = None if value is None else specs[name].value(name, value)
    return values


def known(values: Mapping[str, CovariateValue | None]) -> dict[str, CovariateValue]:
    return {name: value for name, value in values.items() if value is not None}
