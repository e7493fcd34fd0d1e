"""Dates as files write them. One that could be read in two ways is never guessed."""

import re
from datetime import date

from iabtrial.errors import InvalidInput, mentioning
from iabtrial.files.tables.mapping import DateOrder

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    spelling: number for number, name in enumerate(_MONTHS.split(), 1) for spelling in (name, name[:3])
} | {"sept": 9}
_CLOCK = r"(?:[t :]\d\d?:\d\d(?::\d\d(?:\.\d+)?)? ?(?:[ap]m|z|utc|[+-]\d\d:?\d\d)?)?"
"""A time of day, which is passed over: the day is the one that is written."""
_YEAR_FIRST = re.compile(rf"(\d{{4}})[-/.](\d\d?)[-/.](\d\d?){_CLOCK}", re.ASCII)
_DIGITS_ONLY = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)", re.ASCII)
_YEAR_LAST = re.compile(rf"(\d\d?)[-/.](\d\d?)[-/.](\d\d|\d{{4}}){_CLOCK}", re.ASCII)
_DAY_THEN_NAME = re.compile(rf"(\d\d?)[-/ ]?([a-z]{{3,9}})[-/ ]?(\d\d|\d{{4}}){_CLOCK}", re.ASCII)
_NAME_THEN_DAY = re.compile(rf"([a-z]{{3,9}}) (\d\d?),? (\d{{4}}){_CLOCK}", re.ASCII)
_PARTIAL = re.compile(r"\d{4}([-/]\d\d?)?|\d\d?[-/]\d{4}|[a-z]{3,9}[- ]?\d{4}|.*\bunk?\b.*", re.ASCII)
_ADVICE = "Write it as year-month-day, such as 2026-04-03."


def read_date(text: str, order: DateOrder | None = None) -> date:
    year, month, day = _parts(text, order)
    if len(year) == 2:
        raise InvalidInput(f"The date {text!r} is ambiguous, because its year has only two digits. {_ADVICE}")
    try:
        return date(int(year), month, day)
    except ValueError:
        as_read = f"day {day} of month {month} in {year}"
        raise InvalidInput(f"The date {text!r} does not exist: there is no {as_read}.") from None


def looks_like_date(text: str) -> bool:
    return any(form.fullmatch(text.lower()) for form in (_YEAR_FIRST, _YEAR_LAST, _DAY_THEN_NAME, _NAME_THEN_DAY))


def _parts(text: str, order: DateOrder | None) -> tuple[str, int, int]:
    """The year as it is written, the month and the day."""
    lowered = text.lower()
    if found := _YEAR_FIRST.fullmatch(lowered) or _DIGITS_ONLY.fullmatch(lowered):
        return found[1], int(found[2]), int(found[3])
    if found := _YEAR_LAST.fullmatch(lowered):
        first, second, year = int(found[1]), int(found[2]), found[3]
        if order is None and len(year) == 4:
            order = _only_order(text, first, second)
        return (year, first, second) if order == "mdy" else (year, second, first)
    if (found := _DAY_THEN_NAME.fullmatch(lowered)) and found[2] in _MONTH_NUMBERS:
        return found[3], _MONTH_NUMBERS[found[2]], int(found[1])
    if (found := _NAME_THEN_DAY.fullmatch(lowered)) and found[1] in _MONTH_NUMBERS:
        return found[3], _MONTH_NUMBERS[found[1]], int(found[2])
    if _PARTIAL.fullmatch(lowered):
        raise InvalidInput(f"The date {text[:60]!r} is ambiguous, because it lacks its day or month. {_ADVICE}")
    if re.fullmatch(r"\d{5}([.,]\d+)?", text):
        raise InvalidInput(f"{text[:60]!r} may be a spreadsheet's number for a day. Format the column as dates.")
    raise InvalidInput(f"{text[:60]!r} is not a date. {_ADVICE}")


def _only_order(text: str, first: int, second: int) -> DateOrder:
    """The one order in which a date is valid. Other rows are no guide, as sites in several countries share a file."""
    if first != second and max(first, second) <= 12:
        raise InvalidInput(
            f"The date {text!r} is ambiguous, because either the day or the month could come first. "
            + mentioning("Set the option {date_order} to dmy or mdy, or write it as year-month-day.")
        )
    return "dmy" if first > second else "mdy"
