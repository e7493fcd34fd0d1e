"""A table of text, and simulated figures as text for its cells."""

import math
from dataclasses import dataclass
from typing import Any

IMBALANCE = (
    "Imbalance is how many participants an arm is from its target, overall and within each level that is balanced on, "
    "as a root mean square."
)


@dataclass(frozen=True)
class Table:
    title: str
    header: list[str]
    rows: list[list[str]]
    note: str


def number(value: dict[str, Any], scale: float = 1, unit: str = "") -> str:
    """A mean with its standard error, to the precision that the error allows."""
    if value["mean"] is None:
        return "not estimable"
    mean, se = scale * value["mean"], scale * (value["se"] or 0)
    if se <= 1e-9 * abs(mean):
        return f"{mean:,.0f}{unit}" if abs(mean) >= 1000 else f"{mean:.4g}{unit}"
    places = max(0, -math.floor(math.log10(max(se, abs(mean) / 1000) / 2)))
    return f"{mean:z,.{places}f}{unit} ± {se:,.{places}f}"


def percent(value: dict[str, Any]) -> str:
    error = "" if value["se"] is None else f" ± {100 * value['se']:.1f}"
    return f"{100 * value['mean']:.1f}%{error}"


def label(result: dict[str, Any]) -> str:
    """What a result is called. In a planned study, two results can have the same policy."""
    return str(result.get("label", result["policy"]))
