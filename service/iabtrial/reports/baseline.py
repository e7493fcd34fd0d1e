"""The baseline table as text, for the terminal and pages alike."""

from iabtrial.display import Line, TextTable, decimals_for, number
from iabtrial.results.document import Analysis, BaselineSummary

MOST_LEVELS = 40
"""A factor with more has its smallest levels shown together."""


def table(analysis: Analysis) -> TextTable:
    sizes = [arm.assigned for arm in analysis.flow]
    in_error = sum(arm.in_error for arm in analysis.flow)
    lines = [Line("Enrolled, less those in error" if in_error else "Enrolled", [f"{size:,}" for size in sizes], "main")]
    # The numbers come first, so that none seems to stand under the heading of a factor.
    for summary in sorted(analysis.baseline, key=lambda summary: summary.levels is not None):
        if summary.levels is None:
            lines.append(Line(f"{summary.name}, mean (sd)", _means(summary)))
        else:
            lines.append(Line("Site" if summary.name == "site" else summary.name))
            lines += [Line(label, _shares(counts, sizes), "part") for label, counts in _levels(summary)]
        if any(summary.absent):
            lines.append(Line("Not recorded", _shares(summary.absent, sizes), "part"))
    note = f"Corrections to baseline values after a draw: {analysis.baseline_corrections:,}."
    return TextTable("Baseline by arm", ["At baseline", *analysis.arms], lines, note)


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
    decimals = decimals_for(size)
    return [f"{number(mean, decimals)} ({number(sd, decimals)})" for mean, sd in zip(means, sds, strict=True)]
