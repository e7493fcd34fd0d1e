"""Forms: typed text in, values for a use case out, and each error beside the field that caused it."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from iabtrial.console.controls import CHECKBOX, PARAGRAPH, PASSWORD, TEXT, WHOLE, Control
from iabtrial.domain.design.fields import value_at
from iabtrial.errors import Fault, IabtrialError, invalid_fields, mentioned, renamed
from iabtrial.values import TRIAL_ID

_WORDING = {
    "missing": "Fill this in.",
    "finite_number": "This must be a finite number.",
    "greater_than": "This must be greater than {gt:,.15g}.",
    "greater_than_equal": "This must be at least {ge:,.15g}.",
    "less_than": "This must be less than {lt:,.15g}.",
    "less_than_equal": "This must be at most {le:,.15g}.",
    "too_short": "Give at least {min_length:,}.",
    "too_long": "Give at most {max_length:,}.",
    "string_too_long": "This must have at most {max_length:,} characters.",
    "literal_error": "This must be {expected}.",
    "string_pattern_mismatch": "This is not in a form that can be read.",
    "codes_needed": "{cause} Say below what each choice means.",
}
"""What a form says for a fault with each code, filled in from its context. Most codes are pydantic's error types."""
_TRIAL_ID_WORDING = "Use up to 64 letters, digits, dots, dashes or underscores, with no spaces."


@dataclass(frozen=True)
class Field:
    name: str
    """`part.name` is read into a nested object."""
    label: str
    help: str = ""
    kind: Control = TEXT
    choices: Mapping[str, str] = field(default_factory=dict)
    required: bool = False
    section: str = ""
    when: str = ""
    """`name=a b` shows the field only while that other field has one of those values. `&` joins conditions."""
    attributes: Mapping[str, str] = field(default_factory=dict)
    blank: str = ""
    """What it means to leave this blank, where that is an answer and not an omission."""
    if_empty: str = ""
    """For a required field, in place of the usual request to fill it in."""

    @property
    def conditions(self) -> list[str]:
        return self.when.split("&") if self.when else []

    def needs(self) -> Iterator[tuple[str, list[str]]]:
        """Each field that this one depends on, with the values that it must have."""
        for condition in self.conditions:
            name, _, values = condition.partition("=")
            yield name, values.split()

    def applies(self, typed: Mapping[str, str]) -> bool:
        """Whether the field is shown. As in the page's script, a condition on an absent field is met."""
        return all(typed[name] in values for name, values in self.needs() if name in typed)

    @property
    def _request(self) -> str:
        if self.choices:
            return "Choose one."
        return "Tick this." if self.kind is CHECKBOX else "Fill this in."

    def read(self, text: str) -> Any:
        text = text if self.kind is PASSWORD else text.strip()
        if not text and self.required:
            raise ValueError(self.if_empty or self._request)
        if text and self.choices and text not in self.choices:
            raise ValueError("Choose one of those listed.")
        return self.kind.read(text) if text or self.kind is CHECKBOX else None


REVISION = Field("revision", "Revision", kind=WHOLE._replace(control="hidden"), required=True)
REASON = Field("reason", "Reason", "It is kept in the audit trail, with your name.", PARAGRAPH, required=True)


class Form:
    def __init__(self, fields: Sequence[Field], typed: Mapping[str, str]) -> None:
        self.fields = fields
        self.typed = {each.name: typed.get(each.name, "") for each in fields}
        self.errors: dict[str, str] = {}
        """By field name. Under "" is any error that belongs to no visible field."""
        self.failure: IabtrialError | None = None

    @property
    def marks_optional(self) -> bool:
        """Whether to mark the optional fields, which helps only where some are required."""
        return any(each.required for each in self.fields) and "revision" not in self.typed

    def condition(self, field: Field) -> str:
        """When a field applies, for someone whose browser runs no script to hide it."""
        others = {each.name: each for each in self.fields}
        clauses = []
        for name, values in field.needs():
            if name in others:
                answers = " or ".join(f"“{others[name].choices.get(value, value)}”" for value in values)
                clauses.append(f"{answers} under “{others[name].label}”")
        return f"Only for {', with '.join(clauses)}." if clauses else ""

    def values(self) -> dict[str, Any]:
        """Each field's value by name, or None if it is blank. Raises InvalidInput for all the faulty ones together."""
        values, faults = {}, []
        for each in self.fields:
            try:
                values[each.name] = each.read(self.typed[each.name])
            except ValueError as error:
                faults.append(Fault(each.name, str(error)))
        if faults:
            raise invalid_fields(faults)
        return values

    def read(self) -> dict[str, Any]:
        """The values that are filled in, nested as the API takes them."""
        document: dict[str, Any] = {}
        for path, value in self.values().items():
            if value is None:
                continue
            part, dot, name = path.partition(".")
            if dot:
                document.setdefault(part, {})[name] = value
            else:
                document[path] = value
        return document

    @contextmanager
    def attempt(self) -> Iterator[None]:
        """A refusal ends the block and is noted on the form, which can then be shown again as it was typed."""
        try:
            yield
        except IabtrialError as error:
            self.failure = error
            for fault in error.faults:
                self.errors.setdefault(self._owner(fault), self._wording(fault))

    def with_labels(self, message: str, group: str = "") -> str:
        """The message with this form's label for each field that it mentions. Names may be relative to a `group`."""
        labels = {each.name: f"“{each.label}”" for each in self.fields}
        return renamed(message, lambda name: labels.get(f"{group}.{name}") or labels.get(name, name))

    def _wording(self, fault: Fault) -> str:
        if fault.context.get("pattern") == TRIAL_ID:
            return _TRIAL_ID_WORDING
        if fault.code in _WORDING:
            return _WORDING[fault.code].format(**fault.context)
        return self.with_labels(fault.message, fault.field)

    def _owner(self, fault: Fault) -> str:
        """The field beside which a fault is shown. That of a group goes to the member it mentions, or to the first."""
        names = [each.name for each in self.fields if each.kind.control != "hidden"]
        path = fault.field
        members = [f"{path}.{name}" for name in mentioned(fault.message)]
        related = [name for name in names if path.startswith(f"{name}.") or name.startswith(f"{path}.")]
        return next((name for name in (path, *members, *related) if name in names), "")


def written(fields: Sequence[Field], values: Mapping[str, Any]) -> dict[str, str]:
    """The text that `Form.read` would read as these values."""
    typed = {}
    for each in fields:
        value = value_at(values, each.name)
        typed[each.name] = "" if value is None else each.kind.write(value)
    return typed
