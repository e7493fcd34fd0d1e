"""Numbers, tables and charts as they are shown. Pages and the terminal each draw them in their own way."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import floor, log10
from typing import Literal, NamedTuple
from unicodedata import east_asian_width

from iabtrial.values import Interval

NOT_ESTIMABLE = "not estimable"
_MOST_DECIMALS = 8
_EM_PER_CHARACTER = 0.66
_EM_BETWEEN_COLUMNS = 0.9
_WIDTHS = (22, 32, 42, 48, 66)
"""The most that a table of each class needs, in em. The style sheets stack its cells when there is less room."""


def number(value: float | None, decimals: int) -> str:
    if value is None:
        return "–"
    if decimals > _MOST_DECIMALS:
        return f"{value:z.3g}".replace("-", "−")
    return f"{value:z,.{decimals}f}".replace("-", "−")


def interval_text(interval: Interval, decimals: int) -> str:
    low, high = interval
    if low is None and high is None:
        return "unbounded"
    if low is None:
        return f"below {number(high, decimals)}"
    if high is None:
        return f"above {number(low, decimals)}"
    return f"{number(low, decimals)} to {number(high, decimals)}"


def p_text(p: float | None) -> str:
    """Four decimals, which tell a p-value from a level such as 0.0125."""
    if p is None:
        return "–"
    return "<0.0001" if p < 0.0001 else f"{p:.4f}"


def decimals_for(size: float) -> int:
    """The decimals that give a number of this size three significant figures."""
    return max(0, 2 - floor(log10(size or 1)))


def with_unit(heading: str, unit: str | None) -> str:
    return f"{heading} ({unit})" if unit else heading


def longest_word(text: str) -> int:
    """The length of the longest run of characters that cannot wrap. East Asian text can break anywhere."""
    spaced = "".join(" " if east_asian_width(character) in "WF" else character for character in text)
    return max(map(len, spaced.split()), default=2)


class Line(NamedTuple):
    """A line of a table. One with no cells is a heading, and spans the table."""

    label: str
    cells: Sequence[str] = ()
    style: Literal["", "main", "part"] = ""


@dataclass(frozen=True)
class TextTable:
    title: str
    header: Sequence[str]
    lines: Sequence[Line]
    note: str = ""
    shows_title: bool = False
    prose: Sequence[int] = ()
    """The columns of `header` that hold words rather than figures, besides the first."""

    @property
    def column_widths(self) -> list[int]:
        """The fewest characters that each column needs, if no word is to be broken and no figure to wrap."""
        widths = [longest_word(heading) for heading in self.header]
        for line in self.lines:
            for column, text in enumerate([line.label, *line.cells] if line.cells else []):
                is_words = column == 0 or column in self.prose
                widths[column] = max(widths[column], longest_word(text) if is_words else len(text))
        return widths

    @property
    def width_class(self) -> str:
        needed = sum(_EM_PER_CHARACTER * width + _EM_BETWEEN_COLUMNS for width in self.column_widths)
        return next((str(width) for width in _WIDTHS if needed <= width), "more")


@dataclass(frozen=True, kw_only=True)
class StepChart:
    """A share of each arm over time, drawn as steps."""

    caption: str
    curves: dict[str, tuple[list[float], list[float]]]
    """By arm: the times, and the share from each time on."""
    time_label: str
    share_label: str
    ticks: list[float]
    landmark: tuple[str, float]
    """A time to mark, after its label."""
