"""What the text in one cell means: a number, a code, no value, or text that must stay text."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import lru_cache

from iabtrial.edc.mapping import FieldMapping, listed
from iabtrial.errors import InvalidInput
from iabtrial.stats.data import MAX_OUTCOME, OFF_PROTOCOL
from iabtrial.text import fold

NO_VALUE = frozenset(
    ("", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "\\n", ".", "-", "–", "—", "missing", "unknown")
) | {"ni", "unk", "nask", "asku", "nav", "navu", "msk"}
"""What R, pandas, Stata, SQL and people write for no value, and REDCap's standard missing-data codes."""

_YES_NO = dict.fromkeys(("yes", "y", "true", "t", "checked"), 1.0) | dict.fromkeys(
    ("no", "n", "false", "f", "unchecked"), 0.0
)
_FORMULA = re.compile(r"'*[=+\-@＝＋－＠]")
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII)
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '’])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d+)?", re.ASCII)
_NINES = re.compile(r"-99+|999+")


class Exact(str):
    """A value that its file stores as a number, so that its point is certainly a decimal point."""

    __slots__ = ()


def cell_text(value: object) -> str:
    """A value from Excel or JSON, as a text file would have it."""
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, float):
        return Exact(number_text(value))
    return "" if value is None else str(value)


def number_text(number: float) -> str:
    """The shortest text that reads back as the same number."""
    return repr(number).removesuffix(".0")


def escape(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return "'" + text if _FORMULA.match(text) else text


def unescape(text: str) -> str:
    """Undo `escape`, and the ="007" with which other programs keep leading zeros."""
    if text.startswith("'") and _FORMULA.match(text):
        return text[1:]
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text


@lru_cache(maxsize=1024)
def code_key(text: str) -> str:
    """The key under which codes match. pandas writes the code 1 as 1.0 in a column that has blanks."""
    return re.sub(r"(?<=\d)[.,]0{1,2}$", "", fold(text).replace("−", "-"))


def _no_value(key: str) -> bool:
    return key in NO_VALUE or key.startswith(("missing (", "##user_missing_"))  # The last two are Castor's.


class ArmReader:
    """Reads arm names and their codes. An arm may be named like a missing-data code, and then it is the arm."""

    def __init__(self, mapping: FieldMapping, arms: Sequence[str]) -> None:
        self._names = [*arms, OFF_PROTOCOL]
        self._known: dict[str, str | None] = {"off protocol": OFF_PROTOCOL, "off-protocol": OFF_PROTOCOL}
        for key in (code_key, fold):
            self._known |= {key(name): name for name in self._names}
        codes = {}
        for code, name in mapping.treatment_codes.items():
            if fold(name) not in self._known:
                message = f"treatment_codes gives {code!r} the unknown arm {name!r}. Valid: {listed(self._names)}."
                raise InvalidInput(message, field="treatment_codes")
            codes[code_key(code)] = codes[fold(code)] = self._known[fold(name)]
        self._known = dict.fromkeys(map(code_key, mapping.missing_codes)) | self._known | codes

    def __call__(self, text: str) -> str | None:
        for key in (fold, code_key):
            if key(text) in self._known:
                return self._known[key(text)]
        if _no_value(code_key(text)):
            return None
        raise InvalidInput(
            f"Unknown treatment {text[:60]!r}. Valid choices: {listed(self._names)}. "
            "If it is a code, set the option treatment_codes or missing_codes."
        )


class OutcomeReader:
    """Reads the outcomes of one column. The whole column is the evidence for what `1,234` and `-999` mean."""

    def __init__(
        self, mapping: FieldMapping, column: Iterable[str], *, semicolons: bool = False, exported: bool = False
    ) -> None:
        self._codes: dict[str, float | None] = dict.fromkeys(map(code_key, mapping.missing_codes))
        self._codes |= {code_key(code): number for code, number in mapping.outcome_codes.items()}
        self._exported = exported
        decimals, groups = set(), set()
        self._lowest, self._highest = 0.0, None
        for text in set(column):
            key = code_key(text)
            if key in self._codes or _NINES.fullmatch(key) or not (number := _read_number(_tidy(text))):
                continue
            value, decimal, group = number
            self._lowest, self._highest = min(self._lowest, value), max(self._highest or value, value)
            if not isinstance(text, Exact) and not _EITHER.fullmatch(_tidy(text)):
                decimals.add(decimal)
                groups.add(group)
        # What each mark means in a number such as 1,234. Left out, it is ambiguous.
        self._is_decimal: dict[str, bool] = {}
        for mark, other in (".,", ",."):
            if mapping.decimal:
                self._is_decimal[mark] = mark == mapping.decimal
            elif mark in groups:
                if mark not in decimals:
                    self._is_decimal[mark] = False
            elif mark == ",":
                if mark in decimals and other not in decimals:
                    self._is_decimal[mark] = True
            elif mark in decimals or not (semicolons or other in decimals):
                self._is_decimal[mark] = True

    def __call__(self, text: str) -> float | None:
        key = code_key(text)
        if key in self._codes:
            return self._codes[key]
        if _no_value(key) or key == "none":
            return None
        if key in _YES_NO:
            return _YES_NO[key]
        tidy = _tidy(text)
        if not (number := _read_number(tidy)):
            raise InvalidInput(
                f"The outcome {text[:60]!r} is not a number. "
                "If it is a code, set the option outcome_codes or missing_codes."
            )
        value = number[0]
        if not isinstance(text, Exact) and (either := _EITHER.fullmatch(tidy)):
            whole = float(tidy.replace(either[1], ""))
            if either[1] not in self._is_decimal:
                raise InvalidInput(
                    f"The outcome {text!r} is ambiguous: it could be {value:g} or {whole:g}. "
                    "Set the option decimal to the file's decimal mark, '.' or ','."
                )
            value = value if self._is_decimal[either[1]] else whole
        if abs(value) > MAX_OUTCOME:
            raise InvalidInput(f"The outcome {text[:60]!r} is too large. The limit is ±{MAX_OUTCOME:g}.")
        if _NINES.fullmatch(key) and not self._exported and self._stands_apart(value):
            raise InvalidInput(
                f"The outcome {key} looks like a missing-data code. If it is one, add it to the option missing_codes. "
                f"If it is a real value, set the option outcome_codes to {key}={key}."
            )
        return value

    def _stands_apart(self, value: float) -> bool:
        if value < 0:
            return value < 3 * self._lowest
        return self._highest is not None and value > 3 * self._highest


def _tidy(text: str) -> str:
    """Full-width digits, no-break spaces and the typographic minus, as plain characters."""
    if not text.isascii():
        # NFKC alone would also turn 10² into 102.
        text = "".join(c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in text)
        text = text.replace("−", "-").replace("–", "-")
    return text.lower()


def _read_number(text: str) -> tuple[float, str | None, str | None] | None:
    """The value, its decimal mark and its thousands mark. A lone point or comma is taken as the decimal mark."""
    if _PLAIN.fullmatch(plain := text.replace(",", ".")):
        return float(plain), "," if "," in text else "." if "." in text else None, None
    if grouped := _GROUPED.fullmatch(text):
        return float(text.replace(grouped[1], "").replace(",", ".")), grouped[2], grouped[1]
    return None
