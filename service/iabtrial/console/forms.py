"""Forms: typed text in, values for a use case out, and each error beside the field that caused it."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from iabtrial.console.controls import CHECKBOX, PARAGRAPH, PASSWORD, TEXT, WHOLE, Control
from iabtrial.errors import IabtrialError, InvalidInput

_PLAINER = {
    "^(Input|String|List|Dictionary) should": "This must",
    "reached max_participants": "reached its maximum size",
    "^must": "This must",
    "^min must be less than max": "This must be less than the highest",
    "^drop_arms closes futile arms.*": "This needs the advice on futility",
    "`iabtrial design`": "“iabtrial design”",
    " after validation.*": "",
    "This must match pattern.*": "Use up to 64 letters, digits, dots, dashes or underscores, with no spaces",
}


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
        """As the page's script judges it: a condition on a field that is not there is met."""
        return all(typed[name] in values for name, values in self.needs() if name in typed)

    def read(self, text: str) -> Any:
        text = text if self.kind is PASSWORD else text.strip()
        if not text and self.required and self.if_empty:
            raise ValueError(self.if_empty)
        if not text and self.required:
            raise ValueError(
                "Choose one." if self.choices else "Tick this." if self.kind is CHECKBOX else "Fill this in."
            )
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
        """Saying which fields are optional helps only where some are not."""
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

    def read(self) -> dict[str, Any]:
        """The value of each field that is filled in. Raises InvalidInput for all the faulty ones together."""
        values: dict[str, Any] = {}
        errors = []
        for each in self.fields:
            try:
                if (value := each.read(self.typed[each.name])) is not None:
                    part, dot, name = each.name.partition(".")
                    (values.setdefault(part, {}) if dot else values)[name or part] = value
            except ValueError as error:
                errors.append({"field": each.name, "message": str(error)})
        if errors:
            raise InvalidInput("Check the form.", errors=errors)
        return values

    @contextmanager
    def attempt(self) -> Iterator[None]:
        """A refusal ends the block and is noted on the form, which can then be shown again as it was typed."""
        try:
            yield
        except IabtrialError as error:
            self.failure = error
            for problem in error.details.get("errors") or [{"field": error.field, "message": error.message}]:
                owner = self._owner(problem["field"] or "", problem["message"])
                self.errors.setdefault(owner, self.plainly(problem["message"]))

    def plainly(self, message: str) -> str:
        """A message written for programmers, with this form's labels in place of the API's names."""
        for pattern, replacement in _PLAINER.items():
            message = re.sub(pattern, replacement, message)
        labels = {each.name: f"“{each.label}”" for each in self.fields if {"_", "."} & set(each.name)}
        message = re.sub(r"(?<![\w'])\w+(\.\w+)?", lambda word: labels.get(word[0], word[0]), message)
        return message if message.endswith(".") else f"{message}."

    def _owner(self, path: str, message: str) -> str:
        """A message about a group of fields goes to the one whose name it starts with, or else to the first."""
        names = [each.name for each in self.fields if each.kind.control != "hidden"]
        named = f"{path}.{message.partition(' ')[0]}"
        if named in names:
            return named
        related = (name for name in names if path.startswith(f"{name}.") or name.startswith(f"{path}."))
        return path if path in names else next(related, "")


def written(fields: Sequence[Field], values: Mapping[str, Any]) -> dict[str, str]:
    """The text that `Form.read` would read as these values."""
    typed = {}
    for each in fields:
        part, dot, name = each.name.partition(".")
        value = (values.get(part) or {}).get(name) if dot else values.get(part)
        typed[each.name] = "" if value is None else each.kind.write(value)
    return typed
