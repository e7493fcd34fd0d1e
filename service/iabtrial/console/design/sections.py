"""What the design form is made of."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from iabtrial.console.controls import TEXT, Control
from iabtrial.console.forms import Field
from iabtrial.reports.wording import DESIGN_FIELDS

PLANNED, UNPLANNED = "planned=yes", "planned=no"


class FormSection(NamedTuple):
    title: str
    """Its heading where the design is shown."""
    question: str
    """The form shows only this until it is opened. A section with none is always open."""
    fields: tuple[Field, ...]


def design_field(
    name: str, help: str, kind: Control = TEXT, choices: Mapping[str, str] | None = None, label: str = "", **more: Any
) -> Field:
    """Its label is the one in reports and the audit trail, unless the form needs a question or an instruction."""
    return Field(name, label or DESIGN_FIELDS[name], help, kind, choices or {}, **more)
