"""The README and the manual, as text."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def without_code_blocks(page):
    """A page's text. A `text` block stays, since it shows what a command prints."""
    blocks = re.compile(r"^ *```(\w*)\n(.*?)^ *```", re.DOTALL | re.MULTILINE)
    return blocks.sub(lambda block: block[2] if block[1] == "text" else "", page.read_text(encoding="utf-8"))


def table(name, first_heading):
    """The rows, as lists of cells, of the table in a page of the manual whose first column has this heading."""
    text = (ROOT / "docs" / name).read_text(encoding="utf-8")
    [found] = re.findall(rf"^\| {first_heading} \|.*\n\|[-|:]+\n((?:\|.*\n)+)", text, re.MULTILINE)
    return [[cell.strip() for cell in row.strip("|").split("|")] for row in found.splitlines()]


def names_in(cell):
    return re.findall(r"`([^`]+)`", cell)
