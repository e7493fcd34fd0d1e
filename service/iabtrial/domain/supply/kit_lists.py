"""What a kit list may say, and what in it could give the arms away."""

import calendar
import math
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from datetime import UTC, date, datetime, time
from itertools import pairwise
from typing import Protocol

from iabtrial.domain.design.spec import Design
from iabtrial.domain.supply.kits import usable_until
from iabtrial.errors import InvalidInput
from iabtrial.text import choose, fold

MAX_KITS = 100_000
"""The most in one list."""
_MONTH = re.compile(r"(\d{4})-(\d\d)", re.ASCII)
_DATE = re.compile(r"\d{4}-\d\d-\d\d", re.ASCII)
_NAMED_MONTH = re.compile(r"(\d\d?)[ /-]?([a-z]{3})[a-z]*[ /-]?(\d{4})", re.ASCII | re.IGNORECASE)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_UNLIKELY = 3.1
"""Standard deviations. A shuffled list is warned of about once in 500."""


class Labelled(Protocol):
    @property
    def code(self) -> str: ...
    @property
    def arm(self) -> str: ...
    @property
    def expires(self) -> str | None: ...


def checked_site(design: Design, site: str | None) -> str | None:
    return choose(site, design.sites, "site", field="site") if design.sites else site


def checked_expiry(text: str | None, at: str) -> str | None:
    """An expiry as it is stored, if it has not passed."""
    if text is None:
        return None
    try:
        expires = _expiry(text)
    except (ValueError, OverflowError):
        raise InvalidInput(f"Write the expiry {text!r} as year-month-day, like 2031-06-30.", field="expires") from None
    if usable_until(expires) < at:
        raise InvalidInput(f"The expiry {text} is in the past.", field="expires")
    return expires


def _expiry(text: str) -> str:
    month = _MONTH.fullmatch(text)
    if month is not None:  # A label that gives only a month means its last day.
        year, number = map(int, month.groups())
        return date(year, number, calendar.monthrange(year, number)[1]).isoformat()
    named = _NAMED_MONTH.fullmatch(text)
    if named is not None:
        return date(int(named[3]), _MONTHS.index(named[2].lower()) + 1, int(named[1])).isoformat()
    text = text.replace("/", "-")
    if not _DATE.match(text):
        raise ValueError(text)
    moment = datetime.fromisoformat(text)
    if moment.tzinfo is not None:
        return moment.astimezone(UTC).isoformat(timespec="microseconds")
    if moment.time() == time():  # A spreadsheet's date.
        return moment.date().isoformat()
    return moment.replace(tzinfo=UTC).isoformat(timespec="microseconds")


def unblinding_risks(kits: Sequence[Labelled]) -> list[str]:
    """Warnings of ways in which staff could tell the arms apart by the kits' labels. None names an arm."""
    found = []
    in_code_order = [kit.arm for kit in sorted(kits, key=lambda kit: (len(kit.code), fold(kit.code)))]
    if _follows_a_pattern(in_code_order):
        found.append("The arms follow the order of the codes, so staff could tell them apart. Use random codes.")
    arms_by_expiry: dict[str | None, Counter[str]] = defaultdict(Counter)
    for kit in kits:
        arms_by_expiry[kit.expires][kit.arm] += 1
    of_one_arm = any(len(arms) == 1 and arms.total() > 1 for arms in arms_by_expiry.values())
    if of_one_arm and len(set(in_code_order)) > 1:
        found.append("Some expiry dates belong to one arm alone. If the labels show them, they set that arm apart.")
    return found


def _follows_a_pattern(arms: Sequence[str]) -> bool:
    """A runs test on the first kit's arm against the rest: too few runs are blocks, and too many are turns."""
    if len(set(arms)) < 2 or len(arms) < 3:
        return False
    is_first = [arm == arms[0] for arm in arms]
    n, ones = len(arms), sum(is_first)
    runs = 1 + sum(earlier != later for earlier, later in pairwise(is_first))
    expected = 1 + 2 * ones * (n - ones) / n
    deviation = math.sqrt((expected - 1) * (expected - 2) / (n - 1))
    return abs(runs - expected) > _UNLIKELY * deviation
