"""What the text in one cell means: a number, a code, no value, or text that must stay text."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import lru_cache

from iabtrial.errors import InvalidInput
from iabtrial.files.mapping import FieldMapping, listed
from iabtrial.stats.data import MAX_OUTCOME, OFF_PROTOCOL
from iabtrial.text import fold

_NO_VALUE = re.compile(
    r"|na|n/a|n\.a\.|missing|unknown|[-–—]"  # R and people
    r"|nan|<na>|null|\\n|#n/a|#null!"  # pandas, SQL, Excel, and SPSS in Excel
    r"|\.[a-z_]?"  # Stata and SAS
    r"|ni|unk|nask|asku|nav|navu|msk"  # REDCap's standard codes
    r"|missing \(.*|##user_missing_.*"  # Castor
)

_YES_NO = dict.fromkeys(("yes", "y", "true", "t", "checked"), 1.0) | dict.fromkeys(
    ("no", "n", "false", "f", "unchecked"), 0.0
)
# Where the list separator is a semicolon, a spreadsheet starts a new cell at each one, even inside quotes.
_FORMULA = re.compile(r"""(^|;)(?=['"\s]*[=+\-@＝＋－＠])""")
_ESCAPED = re.compile(r"""(^|;)'(?=['"\s]*[=+\-@＝＋－＠])""")
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII)
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '’])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d+)?", re.ASCII)
_NINES = frozenset((-99, -999, -9999, -99999, -999999, 999, 9999, 99999, 999999))
_ACCOUNTING = re.compile(r"\([\d., ]+\)|[\d., ]+-")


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
    return _FORMULA.sub(r"\1'", text) if _FORMULA.search(text) else text


def unescape(text: str) -> str:
    """Undo `escape`, and the ="007" with which other programs keep leading zeros."""
    if text.startswith('="') and text.endswith('"'):
        return text[2:-1]
    return _ESCAPED.sub(r"\1", text) if "'" in text else text


@lru_cache(maxsize=1024)
def code_key(text: str) -> str:
    """The key under which codes match. pandas writes the code 1 as 1.0 in a column that has blanks."""
    key = fold(text).replace("−", "-")
    return re.sub(r"(?<=\d)[.,](00?|0000+)$", "", key) if key.endswith("0") else key  # 1,000 may be a thousand.


def no_value(key: str) -> bool:
    """Whether a `code_key` is one of the usual ways to write that there is no value."""
    return bool(_NO_VALUE.fullmatch(key))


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
        if no_value(code_key(text)):
            return None
        raise InvalidInput(
            f"Unknown treatment {text[:60]!r}. Valid choices: {listed(self._names)}. "
            "If it is a code, set the option treatment_codes or missing_codes."
        )


class SuspectedCode(InvalidInput):
    """An outcome such as -999, far from all the others, that may stand for no value."""

    def __init__(self, value: float) -> None:
        code = number_text(value)
        super().__init__(
            f"The outcome {code} looks like a missing-data code. If it is one, add it to the option missing_codes. "
            f"If it is a real value, set the option outcome_codes to {code}={code}."
        )
        self.value = value


class OutcomeReader:
    """Reads the outcomes of one column. The whole column is the evidence for what `1,234` and `-999` mean."""

    def __init__(self, mapping: FieldMapping, column: Iterable[str], *, semicolons: bool = False) -> None:
        self._codes: dict[str, float | None] = dict.fromkeys(map(code_key, mapping.missing_codes))
        self._codes |= {code_key(code): number for code, number in mapping.outcome_codes.items()}
        # Beside the labels `mild` or `+`, `none` and `-` are more likely the bottom of the scale than no value.
        self._labelled = any(not _read_number(_tidy(code)) for code in mapping.outcome_codes)
        decimals, groups, values = set(), set(), []
        self._yes_no = _YES_NO
        for text in set(column):
            key, tidy = code_key(text), _tidy(text)
            if key in self._codes or key in _YES_NO:
                values.append(self._codes.get(key, _YES_NO.get(key)))
            elif number := _read_number(tidy):
                if number[0] not in _NINES:
                    values.append(number[0])
                    if number[0] not in (0, 1):  # Beside measurements, `no` and `N` more likely mean "not done".
                        self._yes_no = {}
                if not isinstance(text, Exact) and not _EITHER.fullmatch(tidy):
                    decimals.add(number[1])
                    groups.add(number[2])
        ordinary = [value for value in values if value is not None]
        self._lowest, self._highest = min([0, *ordinary]), max(ordinary, default=math.inf)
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
        if key in self._yes_no:
            return self._yes_no[key]
        tidy = _tidy(text)
        if not (number := _read_number(tidy)):
            if (key == "none" or no_value(key)) and not (self._labelled and key in ("none", "-")):
                return None
            fix = "If it is a code, set the option outcome_codes or missing_codes."
            if _ACCOUNTING.fullmatch(tidy):
                fix = "If it is negative, write it with a minus sign in front."
            raise InvalidInput(f"The outcome {text[:60]!r} is not a number. {fix}")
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
        if self._codes and (key := number_text(value)) in self._codes:  # A column's format makes -999 into -999.000.
            return self._codes[key]
        if value in _NINES and (value < 3 * self._lowest if value < 0 else value > 3 * self._highest):
            raise SuspectedCode(value)
        return value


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
