"""Forms: typed text in, values for a use case out, and each error beside the field that caused it."""

import csv
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from iabtrial.console.words import number
from iabtrial.errors import IabtrialError, InvalidInput

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.ASCII | re.IGNORECASE)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_NUMERIC_COVARIATE = re.compile(r"number(?: +from +(?P<min>\S+))?(?: +to +(?P<max>\S+))?", re.IGNORECASE)
_SEPARATOR = re.compile("[,;]")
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


class Kind(NamedTuple):
    """A control, how to read its text, and how to write a value back into it."""

    control: str
    read: Callable[[str], Any] = str
    write: Callable[[Any], str] = str


def _read_number(text: str) -> float:
    text = text.replace("−", "-")
    if _THOUSANDS.fullmatch(text):
        raise ValueError(f"{text} could mean {text.replace(',', '')} or {text.replace(',', '.')}. Enter one of those.")
    if not _NUMBER.fullmatch(text):
        raise ValueError("Enter a number, such as 12.5, with no units.")
    return float(text.replace(",", "."))


def _read_whole(text: str) -> int:
    if not re.fullmatch(r"\d{1,18}", text, re.ASCII):
        raise ValueError("Enter a whole number, in digits only.")
    return int(text)


def _read_lines(text: str) -> list[str]:
    return [line.strip() for line in re.split(r"[\r\n]", text) if line.strip()]


def _read_sites(text: str) -> list[str]:
    """A line with a comma could be one site or several, so it must be in quotation marks."""
    sites = []
    for line in _read_lines(text):
        if len(line) > 1 and line[0] in '"“' and line[-1] in '"”' and not re.search(r'["”]\s*[,;]\s*["“]', line):
            sites.append(line[1:-1])
        elif _SEPARATOR.search(line):
            raise ValueError(
                f"“{line}” looks like several sites. Put each on its own line, or one name in quotation marks."
            )
        else:
            sites.append(line)
    return sites


def _read_one_site(text: str) -> str:
    if _SEPARATOR.search(text) and not text.startswith(('"', "“")):
        raise ValueError("Give one site. If its name has a comma, put it in quotation marks.")
    return text.strip('"“”')


def _write_sites(sites: Sequence[str]) -> str:
    return "\n".join(f'"{site}"' if _SEPARATOR.search(site) or site[0] in '"“' else site for site in sites)


def _read_pairs(text: str, separator: str, example: str) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for line in _read_lines(text):
        key, _, value = (part.strip() for part in line.partition(separator))
        if not (key and value):
            raise ValueError(f"Write each line like “{example}”.")
        if key in pairs:
            raise ValueError(f"“{key}” is given twice.")
        pairs[key] = value
    return pairs


def _read_strata(text: str, example: str = "Age: under 65, 65 or over") -> dict[str, list[str]]:
    factors = _read_pairs(text, ":", example)
    try:
        return {factor: next(csv.reader([levels], skipinitialspace=True)) for factor, levels in factors.items()}
    except csv.Error:
        raise ValueError("A level is too long.") from None


def _write_strata(strata: Mapping[str, list[str]]) -> str:
    def quoted(level: str) -> str:
        return '"{}"'.format(level.replace('"', '""')) if {",", '"'} & set(level) else level

    return "\n".join(f"{factor}: {', '.join(map(quoted, levels))}" for factor, levels in strata.items())


def _read_covariates(text: str) -> dict[str, dict[str, Any]]:
    covariates: dict[str, dict[str, Any]] = {}
    for name, parts in _read_strata(text, "Age: number” or “Smoker: no, yes").items():
        found = _NUMERIC_COVARIATE.fullmatch(parts[0]) if len(parts) == 1 else None
        if found is None:
            covariates[name] = {"levels": parts}
        else:
            bounds = {end: _read_number(bound) for end, bound in found.groupdict().items() if bound}
            covariates[name] = {"kind": "number", **bounds}
    return covariates


def _write_covariates(covariates: Mapping[str, Mapping[str, Any]]) -> str:
    def numeric(spec: Mapping[str, Any]) -> str:
        ends = (("from", spec.get("min")), ("to", spec.get("max")))
        return " ".join(["number", *(f"{word} {number(end)}" for word, end in ends if end is not None)])

    return _write_strata({name: spec.get("levels") or [numeric(spec)] for name, spec in covariates.items()})


def _write_criteria(criteria: Mapping[str, str]) -> str:
    return "\n".join(f"{name}: {' '.join(wording.split())}" for name, wording in criteria.items())


TEXT, PASSWORD, PARAGRAPH, HIDDEN = Kind("text"), Kind("password"), Kind("textarea"), Kind("hidden")
SELECT, RADIO = Kind("select"), Kind("radio")
NUMBER = Kind("number", _read_number, number)
WHOLE = Kind("number", _read_whole)
WHOLES = Kind(
    "text", lambda text: [_read_whole(n) for n in re.split(r"[\s:,]+", text)], lambda n: ", ".join(map(str, n))
)
RATIO = WHOLES._replace(write=lambda n: ":".join(map(str, n)))
CHECKBOX = Kind("checkbox", bool, lambda on: "yes" if on else "")
YES_NO = Kind("radio", lambda text: text == "yes", lambda on: "yes" if on else "no")
LINES = Kind("textarea", _read_lines, "\n".join)
SITES = Kind("textarea", _read_sites, _write_sites)
ONE_SITE = Kind("text", _read_one_site)
DATE = Kind("date")
STRATA = Kind("textarea", _read_strata, _write_strata)
COVARIATES = Kind("textarea", _read_covariates, _write_covariates)
CRITERIA = Kind("textarea", lambda text: _read_pairs(text, ":", "Consent: Has given written consent"), _write_criteria)
CODES = Kind("textarea", lambda text: _read_pairs(text, "=", "code = meaning"))
NUMBER_CODES = Kind("textarea", lambda text: {code: _read_number(n) for code, n in CODES.read(text).items()})


@dataclass(frozen=True)
class Field:
    name: str
    """`part.name` is read into a nested object."""
    label: str
    help: str = ""
    kind: Kind = TEXT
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
