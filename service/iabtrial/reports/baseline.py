"""The baseline table as text, for the terminal and pages alike."""

from math import floor, log10
from typing import NamedTuple

from iabtrial.results.document import Analysis, BaselineSummary

MOST_LEVELS = 40
"""A factor with more has its smallest levels shown together."""


class Row(NamedTuple):
    label: str
    cells: list[str]
    """One for each arm, or none in the heading of a factor."""
    is_part: bool


def rows(analysis: Analysis) -> list[Row]:
    sizes = [arm.assigned for arm in analysis.flow]
    found = [Row("Participants", [f"{size:,}" for size in sizes], is_part=False)]
    for summary in analysis.baseline:
        if summary.levels is None:
            found.append(Row(f"{summary.name}, mean (sd)", _means(summary), is_part=False))
        else:
            found.append(Row(summary.name, [], is_part=False))
            found += [Row(label, _shares(counts, sizes), is_part=True) for label, counts in _levels(summary)]
        if any(summary.absent):
            found.append(Row("Not recorded", _shares(summary.absent, sizes), is_part=True))
    return found


def _levels(summary: BaselineSummary) -> list[tuple[str, list[int]]]:
    levels = [(each.level, each.counts) for each in summary.levels or ()]
    if len(levels) <= MOST_LEVELS:
        return levels
    levels.sort(key=lambda level: -sum(level[1]))
    rest = [counts for _, counts in levels[MOST_LEVELS - 1 :]]
    together = [sum(in_arm) for in_arm in zip(*rest, strict=True)]
    return [*levels[: MOST_LEVELS - 1], (f"{len(rest):,} others", together)]


def _shares(counts: list[int], sizes: list[int]) -> list[str]:
    return [f"{count:,} ({count / size:.0%})" if size else "0" for count, size in zip(counts, sizes, strict=True)]


def _means(summary: BaselineSummary) -> list[str]:
    """To three figures of the largest standard deviation."""
    means, sds = summary.means or [], summary.sds or []
    size = max([sd or 0 for sd in sds]) or max([abs(mean or 0) for mean in means]) or 1
    decimals = max(0, 2 - floor(log10(size)))

    def number(value: float | None) -> str:
        if value is None:
            return "–"
        return format(value, f"z,.{decimals}f" if decimals < 9 else "z.3g").replace("-", "−")

    return [f"{number(mean)} ({number(sd)})" for mean, sd in zip(means, sds, strict=True)]
