"""A finding of an analysis is a code with its figures. Its sentence is made from them here, and nowhere else."""

from dataclasses import dataclass
from math import floor, log10
from string import Formatter
from typing import Any, Self

from pydantic import Field
from pydantic_core import to_jsonable_python

from iabtrial.values import Part

COUNT_IN_ARM = "{count:,} of {assigned:,} in “{arm}”"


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


@dataclass(frozen=True)
class Wording:
    """How one sort of finding is put. Calling it with the figures gives the `Finding`.

    `template` is a format string, with these additions:

    - A list of names is quoted and joined. In a list of dicts, each is put by the template `each`.
    - `{n:outcome(s)}` gives `1 outcome` or `1,200 outcomes`.
    - `{x:amount}` gives three significant figures, with no exponent.
    - `{unit:suffix}` gives a space and the unit, or nothing for None.
    """

    code: str
    template: str
    each: str = ""

    def __call__(self, **figures: object) -> Finding:
        plain = to_jsonable_python(figures, fallback=lambda numpy_value: numpy_value.tolist())
        message = _Formatter(self.each).format(self.template, **plain)
        return Finding(code=self.code, message=message, figures=plain)


def quoted(names: list[str]) -> str:
    return ", ".join(f"“{name}”" for name in names)


class _Formatter(Formatter):
    def __init__(self, each: str) -> None:
        self._each = each

    def format_field(self, value: Any, format_spec: str) -> str:
        if isinstance(value, list):
            return self._listed(value) or "none"
        if format_spec.endswith("(s)"):
            noun = format_spec.removesuffix("(s)")
            return f"1 {noun}" if value == 1 else f"{value:,} {noun}s"
        if format_spec == "amount":
            decimals = max(0, 2 - floor(log10(value)))
            return f"{value:,.{decimals}f}"
        if format_spec == "suffix":
            return f" {value}" if value else ""
        return format(value, format_spec)

    def _listed(self, items: list[Any]) -> str:
        if self._each:
            return ", ".join(self.format(self._each, **item) for item in items)
        return quoted(items)
