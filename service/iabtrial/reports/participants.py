"""Tables of who is in a trial, what they were like at baseline and what they took, by arm."""

from iabtrial.display import Line, TextTable, decimals_for, number
from iabtrial.results.document import Analysis, ArmFlow, BaselineSummary

MOST_LEVELS = 40
"""A factor with more has its smallest levels shown together."""


def enrolled(arm: ArmFlow) -> int:
    """Everyone given this arm. As everywhere else in the service, that includes those assigned in error."""
    return arm.assigned + arm.in_error


def status_counts(analysis: Analysis) -> dict[str, int]:
    """What has become of those enrolled, by label."""
    flow = analysis.flow
    counts = {
        "With an outcome": sum(arm.with_outcome - arm.partly_followed for arm in flow),
        "Outcome pending": sum(arm.pending for arm in flow),
        "Missing or withdrawn": sum(arm.missing + arm.withdrawn for arm in flow),
    }
    if in_error := sum(arm.in_error for arm in flow):
        counts["Assigned in error"] = in_error
    return counts


def flow_table(analysis: Analysis) -> TextTable:
    def across(field: str) -> list[str]:
        return with_total([getattr(arm, field) for arm in analysis.flow])

    def with_total(values: list[int]) -> list[str]:
        return [f"{value:,}" for value in (*values, sum(values))]

    off_protocol = "left out" if analysis.off_protocol == "exclude" else "counted as control"
    has_partly_followed = any(arm.partly_followed for arm in analysis.flow)
    partly_followed = [Line("Of whom, with part of their follow-up", across("partly_followed"), "part")]
    lines = [
        Line("Enrolled", with_total([enrolled(arm) for arm in analysis.flow]), "main"),
        Line("Assigned in error", across("in_error"), "part"),
        Line("Outcome pending", across("pending"), "part"),
        Line("Outcome missing", across("missing"), "part"),
        Line("Withdrew with no outcome", across("withdrawn"), "part"),
        Line("With an outcome (in ITT)", across("with_outcome"), "main"),
        *(partly_followed if has_partly_followed else []),
        Line("Treatment not recorded", across("treatment_unknown"), "part"),
        Line(f"Off protocol, {off_protocol}", across("off_protocol"), "part"),
        Line("Analysed by treatment taken", across("analysed"), "main"),
    ]
    arms = [arm.arm if arm.open else f"{arm.arm} (closed)" for arm in analysis.flow]
    note = "Those with part of their follow-up are also counted as pending, missing or withdrawn."
    return TextTable("Participant flow", ["Participants", *arms, "All"], lines, note if has_partly_followed else "")


def compliance_table(analysis: Analysis) -> TextTable:
    lines = []
    for arm in analysis.flow:
        total = sum(arm.received)
        lines.append(Line(arm.arm, [f"{count:,} ({count / total:.1%})" if total else "0" for count in arm.received]))
    header = ["Arm assigned", *(f"Took {arm}" for arm in analysis.arms), "Off protocol"]
    return TextTable(
        "Compliance matrix", header, lines, "Everyone whose treatment is recorded, with or without an outcome."
    )


def baseline_table(analysis: Analysis) -> TextTable:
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
    note = f"Corrections to baseline values after randomisation: {analysis.baseline_corrections:,}."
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
    """Each arm's mean and standard deviation, with the decimals that give the largest of those three figures."""
    means, sds = summary.means or [], summary.sds or []
    size = max([sd or 0 for sd in sds]) or max([abs(mean or 0) for mean in means]) or 1
    decimals = decimals_for(size)
    return [f"{number(mean, decimals)} ({number(sd, decimals)})" for mean, sd in zip(means, sds, strict=True)]
