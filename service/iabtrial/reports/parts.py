"""What a readout of a trial's results is made of. Pages and the terminal each draw these in their own way."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple
from unicodedata import east_asian_width

from markupsafe import Markup

_EM_PER_CHARACTER = 0.66
_EM_BETWEEN_COLUMNS = 0.9
_WIDTHS = (22, 32, 42, 48, 66)
"""The most that a table of each class needs, in em. The style sheets stack its cells when there is less room."""


def longest_word(text: str) -> int:
    """In characters. East Asian text can break anywhere."""
    spaced = "".join(" " if east_asian_width(character) in "WF" else character for character in text)
    return max(map(len, spaced.split()), default=2)


class Line(NamedTuple):
    label: str
    cells: Sequence[str] = ()
    """None in a heading, which spans the table."""
    style: Literal["", "main", "part"] = ""


@dataclass(frozen=True)
class Grid:
    """A table of text."""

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


class Notice(NamedTuple):
    headline: str
    text: str
    is_alert: bool


@dataclass
class Section:
    key: str
    title: str
    lead: str = ""
    points: list[str] = field(default_factory=list)
    chart: Callable[[], Markup] | None = None
    """Drawn only for a page."""
    caption: str = ""
    tables: list[Grid] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    on_request: bool = False
    """Folded away on a page, and left out of the terminal, until someone asks."""
