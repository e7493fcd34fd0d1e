"""The base types of what users send and get back: checked values, their limits, and errors in plain words."""

import re
from collections.abc import Iterable, Mapping
from itertools import islice
from math import isfinite
from typing import Annotated, Any, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    StringConstraints,
    ValidationError,
    model_validator,
)

from iabtrial.errors import Fault, InvalidInput, invalid_fields
from iabtrial.stats.data import MAX_OUTCOME
from iabtrial.text import fold

MAX_NAME = 200
MAX_REASON = 2000
MAX_COUNT = 10**9
_MAX_MESSAGE = 2000
TRIAL_ID = r"^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$"

# Control characters break spreadsheets, XML or PostgreSQL. Invisible ones would let one person pass as two.
_CONTROLS = "\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff"
_UNPRINTABLE = re.compile(f"[{_CONTROLS}]")
_NOT_IN_NAMES = re.compile(f"[{_CONTROLS}\t\n\r\u00ad\u200b\u200e\u200f\u2028-\u202e\u2060-\u2069\ufeff]")


def _printable(text: str) -> str:
    _check_characters(text, fold(text), _UNPRINTABLE)
    return text


def _one_line(text: str) -> str:
    folded = fold(text)
    if len(folded) > MAX_NAME:
        raise ValueError(f"This must have at most {MAX_NAME} characters.")
    _check_characters(text, folded, _NOT_IN_NAMES)
    return text


def _check_characters(text: str, folded: str, refused: re.Pattern[str]) -> None:
    if found := refused.search(text):
        raise ValueError(f"This must not contain the invisible character U+{ord(found[0]):04X}.")
    if not folded:
        raise ValueError("This must not be blank.")


def _digits(value: object) -> object:
    return str(value) if type(value) is int else value


Reason = Annotated[str, StringConstraints(strip_whitespace=True, max_length=MAX_REASON), AfterValidator(_printable)]
Name = Annotated[
    str,
    StringConstraints(strip_whitespace=True, max_length=MAX_NAME),
    AfterValidator(_one_line),
    BeforeValidator(_digits, json_schema_input_type=Annotated[str, Field(min_length=1, max_length=MAX_NAME)] | int),
]
"""One line of text. A JSON integer counts as its digits."""
TrialId = Annotated[str, Field(pattern=TRIAL_ID)]
Number = Annotated[float, Field(strict=True, allow_inf_nan=False, ge=-MAX_OUTCOME, le=MAX_OUTCOME)]
Count = Annotated[int, Field(strict=True, ge=0, le=MAX_COUNT)]
NotNegative = Annotated[Number, Field(ge=0)]
Positive = Annotated[Number, Field(gt=0)]
Size = Annotated[Count, Field(ge=1)]
Flag = Annotated[bool, Field(strict=True)]


class Input(BaseModel):
    """Something a user sent: frozen, and with no unknown fields."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    @model_validator(mode="before")
    @classmethod
    def _known_fields(cls, value: Any) -> Any:
        fields = cls.__pydantic_fields__
        if isinstance(value, dict) and (unknown := [name for name in value if name not in fields]):
            raise ValueError(f"Unknown field {str(unknown[0])[:MAX_NAME]!r}. Valid fields: {', '.join(fields)}.")
        return value


class DesignPart(Input):
    """A design, or a group of its fields. Each field is annotated with an `About`, and its docstring is its help."""

    model_config = ConfigDict(use_attribute_docstrings=True)


def range_in_words(lowest: float | None, highest: float | None) -> str:
    """Such as `at least 0 and at most 100`. Empty if there is neither end."""
    ends = {"at least": lowest, "at most": highest}
    return " and ".join(f"{words} {end:.15g}" for words, end in ends.items() if end is not None)


def distinct(names: Iterable[str], what: str) -> None:
    seen = set()
    for name in names:
        if fold(name) in seen:
            raise ValueError(f"Duplicate {what} {name!r}. Names must differ by more than case or surrounding spaces.")
        seen.add(fold(name))


def invalid(problems: Iterable[Mapping[str, Any]]) -> InvalidInput:
    """Pydantic's error list as one error, with a fault for each of the first 20."""
    return invalid_fields([_fault(problem) for problem in islice(problems, 20)])


def _fault(problem: Mapping[str, Any]) -> Fault:
    field = ".".join(map(str, problem["loc"]))[:500]
    context = problem.get("ctx", {})
    if problem["type"] != "value_error":
        return Fault(field, problem["msg"][:_MAX_MESSAGE], problem["type"], context)
    raised: ValueError = context["error"]  # By one of our validators, in our own words.
    message = str(raised)[:_MAX_MESSAGE]
    if raised.args == (message,):
        message = raised.args[0]  # The same text, which may know the fields that it mentions.
    return Fault(field, message)


Model = TypeVar("Model", bound=BaseModel)


def parse(model: type[Model], value: object) -> Model:
    """Validate `value`, raising InvalidInput with the place and cause of each problem."""
    try:
        return model.model_validate(value)
    except ValidationError as error:
        raise invalid(error.errors()) from None


Interval = tuple[float | None, float | None]


def finite(value: float) -> float | None:
    """A figure as a document holds it. JSON has no NaN or infinity."""
    return float(value) if isfinite(value) else None


class Part(BaseModel):
    """A part of the analysis document."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, use_attribute_docstrings=True)
