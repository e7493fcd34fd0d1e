"""A finding of an analysis is a code with its figures. Its sentence is made from them, by its `Wording`."""

from enum import Enum
from string import Formatter
from typing import Any, Self

from pydantic import Field
from pydantic_core import to_jsonable_python

from iabtrial.display import decimals_for, number
from iabtrial.values import Part


class Finding(Part):
    """Something that an analysis found. Programs should read `code` and `figures`, since the wording can change."""

    code: str
    message: str
    figures: dict[str, Any] = Field({})
    """The names and numbers that the message gives."""

    def followed_by(self, other: "Finding") -> Self:
        """This finding, with another's sentence and figures after its own."""
        changes = {"message": f"{self.message} {other.message}", "figures": self.figures | other.figures}
        return self.model_copy(update=changes)


class Wording(Enum):
    """A family of findings. Each member is a code with its sentence, and calling it with the figures gives a `Finding`.

    Where a code has several sentences, the others are named `code__variant`. A sentence is a format string, in which:

    - A list of names is quoted and joined, and a dict by arm is put as `80% in “a”, 75% in “b”`.
    - A dict with `count` and `assigned` is put as `3 of 40`.
    - `{n:outcome(s)}` gives `1 outcome` or `1,200 outcomes`.
    - `{x:amount}` gives three significant figures.
    - `{x:z}` gives a z statistic, to two decimals.
    - `{unit:suffix}` gives a space and the unit, or nothing for None.
    """

    def __call__(self, **figures: object) -> Finding:
        plain = to_jsonable_python(figures, fallback=lambda numpy_value: numpy_value.tolist())
        sentence = " ".join(self.value.split())
        return Finding(code=self.name.partition("__")[0], message=_Formatter().format(sentence, **plain), figures=plain)


def quoted(names: list[str]) -> str:
    return ", ".join(f"“{name}”" for name in names)


class _Formatter(Formatter):
    def format_field(self, value: Any, format_spec: str) -> str:
        if isinstance(value, list):
            return quoted(value)
        if isinstance(value, dict):
            return ", ".join(f"{_of_arm(each, format_spec)} in “{arm}”" for arm, each in value.items()) or "none"
        if format_spec.endswith("(s)"):
            noun = format_spec.removesuffix("(s)")
            return f"1 {noun}" if value == 1 else f"{value:,} {noun}s"
        if format_spec == "amount":
            return number(value, decimals_for(value))
        if format_spec == "z":
            return number(value, 2)
        if format_spec == "suffix":
            return f" {value}" if value else ""
        return format(value, format_spec)


def _of_arm(value: Any, format_spec: str) -> str:
    if isinstance(value, dict):
        return f"{value['count']:,} of {value['assigned']:,}"
    return format(value, format_spec)
