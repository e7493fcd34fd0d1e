"""What the text in one cell means: a number, a code, no value, or text that must stay text."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from iabtrial.errors import InvalidInput, mentioning
from iabtrial.files.tables.mapping import FieldMapping, listed
from iabtrial.stats.data import MAX_OUTCOME, OFF_PROTOCOL, Floats
from iabtrial.text import fold, typed_number

_NO_VALUE = re.compile(
    r"|na|n/a|n\.a\.|missing|unknown|[-–—]"  # R and people
    r"|nan|<na>|null|\\n|#n/a|#null!"  # pandas, SQL, Excel, and SPSS in Excel
    r"|\.[a-z_]?"  # Stata and SAS
    r"|ni|unk|nask|asku|nav|navu|msk"  # REDCap's standard codes
    r"|missing \(.*|##user_missing_.*"  # Castor
)

YES_WORDS = ("yes", "y", "true", "t", "checked")
NO_WORDS = ("no", "n", "false", "f", "unchecked")
_YES_NO = dict.fromkeys(YES_WORDS, 1.0) | dict.fromkeys(NO_WORDS, 0.0)
# Where the list separator is a semicolon, a spreadsheet starts a new cell at each one, even inside quotes.
_FORMULA = re.compile(r"""(^|;)(?=['"\s]*[=+\-@＝＋－＠])""")
_ESCAPED = re.compile(r"""(^|;)'(?=['"\s]*[=+\-@＝＋－＠])""")
_PLAIN = re.compile(r"[+-]?(?:\d++\.?\d*+|\.\d++)(?:e[+-]?\d++)?", re.ASCII)
_LONG_DECIMAL = re.compile(r"-?\d++\.\d{4,}+", re.ASCII)
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '’])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d+)?", re.ASCII)
_USUAL_MISSING_CODES = frozenset((-99, -999, -9999, -99999, -999999, 999, 9999, 99999, 999999))
_OFF_PROTOCOL_WORDS = (
    *("off protocol", "off-protocol"),
    *("none of the trial's treatments", "none of the trial’s treatments"),  # As the console shows it.
)
_ACCOUNTING = re.compile(r"\([\d., ]+\)|[\d., ]+-")


class Exact(str):
    """The text of a cell that the file stores as a number. A point in it is therefore a decimal point."""

    __slots__ = ()


def cell_text(value: object) -> str:
    """A value from Excel or JSON, as a text file would have it."""
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, float):
        return Exact(typed_number(value))
    return "" if value is None else str(value)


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


def is_number(text: str) -> bool:
    return _read_number(text) is not None


class ArmReader:
    """Reads arm names and their codes. An arm may be named like a missing-data code, and then it is the arm."""

    def __init__(self, mapping: FieldMapping, arms: Sequence[str]) -> None:
        self._names = [*arms, OFF_PROTOCOL]
        self._known: dict[str, str | None] = dict.fromkeys(_OFF_PROTOCOL_WORDS, OFF_PROTOCOL)
        for key in (code_key, fold):
            self._known |= {key(name): name for name in self._names}
        codes = {}
        for code, name in mapping.treatment_codes.items():
            target = self._known.get(fold(name)) or self._known.get(code_key(name))
            if target is None:
                message = f" gives {code!r} the unknown arm {name!r}. Valid: {listed(self._names)}."
                raise InvalidInput(mentioning("{treatment_codes}") + message, field="treatment_codes")
            codes[code_key(code)] = codes[fold(code)] = target
        self._known = dict.fromkeys(map(code_key, mapping.missing_codes)) | self._known | codes

    def __call__(self, text: str) -> str | None:
        for key in (fold, code_key):
            if key(text) in self._known:
                return self._known[key(text)]
        if no_value(code_key(text)):
            return None
        raise InvalidInput(
            f"Unknown treatment {text[:60]!r}. Valid choices: {listed(self._names)}. " + code_advice("treatment_codes")
        )


class KitReader(ArmReader):
    """Reads kit codes as a blinded trial's treatments. `spelling` gives a code as its kit spells it, if there is one.

    An unknown code is passed on, so that the trial refuses it in the same words as a kit from another site.
    """

    def __init__(self, mapping: FieldMapping, spelling: Callable[[str], str | None]) -> None:
        super().__init__(mapping.model_copy(update={"treatment_codes": {}}), ())
        self._spelling = spelling
        self._codes = {code_key(code): name for code, name in mapping.treatment_codes.items()}

    def __call__(self, text: str) -> str | None:
        text = self._codes.get(code_key(text), text)
        code = self._spelling(text) or self._spelling(code_key(text))
        if code is not None:
            return code
        try:
            return super().__call__(text)
        except InvalidInput:
            return str(text)


def code_advice(option: str | None) -> str:
    """What to do about a cell that cannot be read, given the option that says what its column's codes mean."""
    if option is None:
        return mentioning("If it is a code, set the option {missing_codes}.")
    return mentioning("If it is a code, set the option {codes} or {missing_codes}.", codes=option)


class Quantity(NamedTuple):
    """What a column of numbers measures."""

    name: str
    """As a message begins with it."""
    codes: Mapping[str, float] = {}
    """The number that each code means."""
    codes_option: str | None = None
    """The option that gives those codes, if there is one."""
    code_prefix: str = ""
    """What that option takes before a code."""


class SuspectedCode(InvalidInput):
    """A number such as -999, far from all the others, that may stand for no value."""

    def __init__(self, value: float, quantity: Quantity) -> None:
        code = typed_number(value)
        message = f"{quantity.name} {code} looks like a missing-data code. "
        message += mentioning("If it is one, add it to the option {missing_codes}.")
        if quantity.codes_option:
            message += mentioning(" If it is a real value, set the option {codes}", codes=quantity.codes_option)
            message += f" to {quantity.code_prefix}{code}={code}."
        super().__init__(message)
        self.value = value


_Number = tuple[float, str | None, str | None, float | None]
"""A value, its decimal mark, its thousands mark, and its other reading if it is like 1,234.

In the value, a lone point or comma is taken as the decimal mark.
"""


class NumberReader:
    """Reads one column's numbers: outcomes, by default. The whole column shows what `1,234` and `-999` mean."""

    def __init__(
        self,
        mapping: FieldMapping,
        column: Iterable[str],
        quantity: Quantity | None = None,
        *,
        semicolons: bool = False,
    ) -> None:
        self._quantity = quantity or Quantity("The outcome", mapping.outcome_codes, "outcome_codes")
        self._codes: dict[str, float | None] = dict.fromkeys(map(code_key, mapping.missing_codes))
        self._codes |= {code_key(code): number for code, number in self._quantity.codes.items()}
        self._numbers: dict[str, _Number | None] = {}
        values, measured, decimals, groups = self._survey(column)
        self._lowest, self._highest = min([0, *values]), max(values, default=math.inf)
        self._is_decimal = _decimal_marks(mapping.decimal, decimals, groups, semicolons)
        # Beside measurements, `no` and `N` more likely mean "not done".
        self._yes_no = {} if measured else _YES_NO
        # `none` beside any value, and `-` beside labels such as `+`, may be the bottom of the scale.
        self._doubtful = {"none"} if values else set()
        if any(not _read_number(code) for code in self._quantity.codes):
            self._doubtful = {"none", "-"}

    def _survey(self, column: Iterable[str]) -> tuple[list[float], bool, set[str | None], set[str | None]]:
        """Scan a column for its values, less codes such as -999, whether any is not 0 or 1, and its separators."""
        values, decimals, groups = [], set(), set()
        measured = False
        for text in column:
            if text in self._numbers:
                continue
            number = self._numbers[text] = _read_number(text)
            if number is None or self._is_code(text):
                coded = self._codes.get(code_key(text), _YES_NO.get(code_key(text)))
                if coded is not None:
                    values.append(coded)
                continue
            value, decimal, group, whole = number
            if value not in _USUAL_MISSING_CODES:
                values.append(value)
                measured = measured or value not in (0, 1)
            if whole is None and not isinstance(text, Exact):
                decimals.add(decimal)
                groups.add(group)
        return values, measured, decimals, groups

    def __call__(self, text: str) -> float | None:
        if self._is_code(text):
            return self._codes[code_key(text)]
        number = self._numbers.get(text) or _read_number(text)
        if number is None:
            return self._word(text)
        value, mark, _, whole = number
        if whole is not None and not isinstance(text, Exact):
            if mark not in self._is_decimal:
                raise InvalidInput(
                    f"{self._quantity.name} {text!r} is ambiguous: it could be {value:g} or {whole:g}. "
                    + mentioning("Set the option {decimal} to the file's decimal mark, '.' or ','.")
                )
            if not self._is_decimal[mark]:
                value = whole
        if abs(value) > MAX_OUTCOME:
            raise InvalidInput(f"{self._quantity.name} {text[:60]!r} is too large. The limit is ±{MAX_OUTCOME:g}.")
        if self._codes and typed_number(value) in self._codes:  # A column's format makes -999 into -999.000.
            return self._codes[typed_number(value)]
        if value in _USUAL_MISSING_CODES and (value < 3 * self._lowest if value < 0 else value > 3 * self._highest):
            raise SuspectedCode(value, self._quantity)
        return value

    def _is_code(self, text: str) -> bool:
        return bool(self._codes) and code_key(text) in self._codes

    def _word(self, text: str) -> float | None:
        key = code_key(text)
        if key in self._yes_no:
            return self._yes_no[key]
        if (key == "none" or no_value(key)) and key not in self._doubtful:
            return None
        fix = code_advice(self._quantity.codes_option)
        if _ACCOUNTING.fullmatch(_tidy(text)):
            fix = "If it is negative, write it with a minus sign in front."
        elif text.endswith("%"):
            fix = "A percentage could be in points or a share of 1. Write it, or format its cell, as a plain number."
        raise InvalidInput(f"{self._quantity.name} {text[:60]!r} is not a number. " + fix)


def _decimal_marks(
    given: str | None, decimals: set[str | None], groups: set[str | None], semicolons: bool
) -> dict[str | None, bool]:
    """Whether each mark is the decimal mark in a number such as 1,234. One that is left out is ambiguous."""
    is_decimal: dict[str | None, bool] = {}
    for mark, other in ((".", ","), (",", ".")):
        if given:
            is_decimal[mark] = mark == given
        elif mark in groups:
            if mark not in decimals:
                is_decimal[mark] = False
        elif mark == ",":
            if mark in decimals and other not in decimals:
                is_decimal[mark] = True
        elif mark in decimals or not (semicolons or other in decimals):
            is_decimal[mark] = True
    return is_decimal


def far_values(values: Floats) -> NDArray[np.bool_]:
    """Which values are cut off from the middle 80% by a gap of over three times the range of all that are nearer."""
    if len(values) < 5:
        return np.zeros(len(values), dtype=bool)
    ordered = np.sort(values)
    tail = max(1, len(values) // 10)
    lowest = -_last_before_gap(-ordered[::-1][tail:], tail)
    highest = _last_before_gap(ordered[tail:], tail)
    return (values < lowest) | (values > highest)


def _last_before_gap(ordered: Floats, tail: int) -> float:
    """The last value before the first wide gap among the highest `tail` values, or the highest if there is no gap."""
    before, after = ordered[-tail - 1 : -1], ordered[-tail:]
    ranges = before - ordered[0]
    # With no range to go by, a rare event's 1 among zeros is not far, but a 9 is.
    gaps = np.flatnonzero(after - before > 3 * np.where(ranges > 0, ranges, np.abs(before) + 1))
    return float(before[gaps[0]] if len(gaps) else ordered[-1])


def _tidy(text: str) -> str:
    """Full-width digits, no-break spaces and the typographic minus, as plain characters."""
    if not text.isascii():
        # NFKC alone would also turn 10² into 102.
        text = "".join(c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in text)
        text = text.replace("−", "-").replace("–", "-")
    return text.lower()


def _read_number(text: str) -> _Number | None:
    if _LONG_DECIMAL.fullmatch(text):  # The usual case, as programs write it, and it has one reading.
        return float(text), ".", None, None
    text = _tidy(text)
    plain = text.replace(",", ".")
    if _PLAIN.fullmatch(plain):
        mark = "," if "," in text else "." if "." in text else None
        is_either = _EITHER.fullmatch(text)
        return float(plain), mark, None, float(plain.replace(".", "")) if is_either else None
    grouped = _GROUPED.fullmatch(text)
    if grouped:
        return float(text.replace(grouped[1], "").replace(",", ".")), grouped[2], grouped[1], None
    return None
