"""Matplotlib figures as inline SVG that a strict Content-Security-Policy accepts."""

import re
import threading
from collections.abc import Callable, Sequence
from io import BytesIO
from typing import TYPE_CHECKING, Any
from xml.etree import ElementTree

from markupsafe import Markup

if TYPE_CHECKING:
    from matplotlib.axes import Axes

COLOURS = ("#000000", "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
"""Okabe and Ito's colour-blind-safe palette. Series differ in their dashes too."""
GREY = "#555555"
_DASHES = ((), (4, 1.5), (1, 1.2), (5, 1.2, 1, 1.2))

WIDTH = 4.6
"""Inches. Narrow enough that text is still legible when a chart is scaled to a phone."""

_SETTINGS: dict[Any, Any] = {
    "svg.fonttype": "none",
    "font.size": 10,
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "grid.color": "#dddddd",
}
# Matplotlib's settings and font cache belong to the whole process.
_LOCK = threading.Lock()


def series_style(index: int) -> dict[str, Any]:
    """Keyword arguments for `plot` that match entry `index` of a chart's legend."""
    return {"color": COLOURS[index % len(COLOURS)], "dashes": _DASHES[index % len(_DASHES)], "linewidth": 1.6}


def placeholder(index: int) -> str:
    """What to draw in place of `texts[index]`, so that the browser, with all its fonts, sets users' text."""
    return f"@@{index}"


def chart(
    draw: Callable[["Axes"], None],
    description: str,
    *,
    height: float = 2.8,
    legend: Sequence[str] = (),
    first_series: int = 0,
    texts: Sequence[str] = (),
) -> Markup:
    """A `<div class="chart">` with the SVG that `draw` makes, and a legend in HTML, where long names can wrap."""
    import matplotlib.style
    from matplotlib.figure import Figure

    saved = BytesIO()
    # The salt keeps the ids of different charts on one page apart, and the same chart the same.
    with _LOCK, matplotlib.style.context(["default", _SETTINGS | {"svg.hashsalt": description}]):
        figure = Figure(figsize=(WIDTH, height), layout="constrained")
        draw(figure.subplots())
        figure.savefig(saved, format="svg")
    entries = Markup().join(
        Markup("<li>{} {}</li>").format(_swatch(i), name) for i, name in enumerate(legend, first_series)
    )
    key = Markup('<ul class="legend">{}</ul>').format(entries) if legend else ""
    return Markup('<div class="chart">{}{}</div>').format(_inline(saved.getvalue(), description, texts), key)


def _swatch(index: int) -> Markup:
    style = series_style(index)
    return Markup(
        '<svg width="34" height="10" aria-hidden="true">'
        '<path d="M0 5H34" stroke="{}" stroke-width="2.5" stroke-dasharray="{}"/></svg>'
    ).format(style["color"], " ".join(f"{2.5 * length:g}" for length in style["dashes"]) or "none")


def _inline(document: bytes, description: str, texts: Sequence[str]) -> Markup:
    """Turn styles into presentation attributes, and drop what only a file of its own would need."""
    root = ElementTree.fromstring(document)
    replacements = {placeholder(index): text for index, text in enumerate(texts)}
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
        element.attrib = {name.rpartition("}")[2]: value for name, value in element.attrib.items()}
        element.attrib.update(re.findall(r"([\w-]+): ([^;]+)", element.attrib.pop("style", "")))
        element.attrib.pop("font-family", None)
        if element.tag == "g":
            element.attrib.pop("id", None)
        if element.tag == "text":
            element.text = replacements.get(element.text or "", element.text)
    for parent in list(root.iter()):
        parent[:] = [child for child in parent if child.tag not in ("style", "metadata")]
    root.attrib = {"viewBox": root.attrib["viewBox"], "role": "img", "aria-label": description}
    root.attrib |= {"stroke-linejoin": "round", "font-family": "system-ui, sans-serif"}
    return Markup(ElementTree.tostring(root, encoding="unicode"))
