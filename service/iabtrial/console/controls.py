"""The kinds of control in a form: how each reads what was typed, and writes a value back."""

import csv
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from iabtrial.text import typed_number

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.ASCII | re.IGNORECASE)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_NUMERIC_COVARIATE = re.compile(r"number(?: +from +(?P<min>\S+))?(?: +to +(?P<max>\S+))?", re.IGNORECASE)
_SEPARATOR = re.compile("[,;]")


class Control(NamedTuple):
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
        return " ".join(["number", *(f"{word} {typed_number(end)}" for word, end in ends if end is not None)])

    return _write_strata({name: spec.get("levels") or [numeric(spec)] for name, spec in covariates.items()})


def _write_criteria(criteria: Mapping[str, str]) -> str:
    return "\n".join(f"{name}: {' '.join(wording.split())}" for name, wording in criteria.items())


TEXT, PASSWORD, PARAGRAPH, HIDDEN = Control("text"), Control("password"), Control("textarea"), Control("hidden")
SELECT, RADIO = Control("select"), Control("radio")
NUMBER = Control("number", _read_number, typed_number)
WHOLE = Control("number", _read_whole)
WHOLES = Control(
    "text", lambda text: [_read_whole(n) for n in re.split(r"[\s:,]+", text)], lambda n: ", ".join(map(str, n))
)
RATIO = WHOLES._replace(write=lambda n: ":".join(map(str, n)))
CHECKBOX = Control("checkbox", bool, lambda on: "yes" if on else "")
YES_NO = Control("radio", lambda text: text == "yes", lambda on: "yes" if on else "no")
LINES = Control("textarea", _read_lines, "\n".join)
SITES = Control("textarea", _read_sites, _write_sites)
ONE_SITE = Control("text", _read_one_site)
DATE = Control("date")
STRATA = Control("textarea", _read_strata, _write_strata)
COVARIATES = Control("textarea", _read_covariates, _write_covariates)
CRITERIA = Control(
    "textarea", lambda text: _read_pairs(text, ":", "Consent: Has given written consent"), _write_criteria
)
CODES = Control("textarea", lambda text: _read_pairs(text, "=", "code = meaning"))
NUMBER_CODES = Control("textarea", lambda text: {code: _read_number(n) for code, n in CODES.read(text).items()})
