"""Tables of who is in a trial, what they took and how they fared, by arm."""

from iabtrial.display import Line, TextTable
from iabtrial.results.document import Analysis, ArmFlow


def _enrolled(arm: ArmFlow) -> int:
    """As everywhere else in the service, this counts those assigned in error."""
    return arm.assigned + arm.in_error


def counts(analysis: Analysis) -> dict[str, int]:
    """Everyone enrolled, and then what has become of them."""
    flow = analysis.flow
    return {
        "Enrolled": sum(map(_enrolled, flow)),
        "With an outcome": sum(arm.with_outcome for arm in flow),
        "Outcome pending": sum(arm.pending for arm in flow),
        "Missing or withdrawn": sum(arm.missing + arm.withdrawn for arm in flow),
        "Assigned in error": sum(arm.in_error for arm in flow),
    }


def flow_table(analysis: Analysis) -> TextTable:
    def across(field: str) -> list[str]:
        return with_total([getattr(arm, field) for arm in analysis.flow])

    def with_total(values: list[int]) -> list[str]:
        return [f"{value:,}" for value in (*values, sum(values))]

    off_protocol = "left out" if analysis.off_protocol == "exclude" else "counted as control"
    lines = [
        Line("Enrolled", with_total([_enrolled(arm) for arm in analysis.flow]), "main"),
        Line("Assigned in error", across("in_error"), "part"),
        Line("Outcome pending", across("pending"), "part"),
        Line("Outcome missing", across("missing"), "part"),
        Line("Withdrew with no outcome", across("withdrawn"), "part"),
        Line("With an outcome (in ITT)", across("with_outcome"), "main"),
        Line("Treatment not recorded", across("treatment_unknown"), "part"),
        Line(f"Off protocol, {off_protocol}", across("off_protocol"), "part"),
        Line("Analysed by treatment taken", across("analysed"), "main"),
    ]
    arms = [arm.arm if arm.open else f"{arm.arm} (closed)" for arm in analysis.flow]
    return TextTable("Participant flow", ["Participants", *arms, "All"], lines)


def compliance_table(analysis: Analysis) -> TextTable:
    lines = []
    for arm in analysis.flow:
        total = sum(arm.received)
        lines.append(Line(arm.arm, [f"{count:,} ({count / total:.1%})" if total else "0" for count in arm.received]))
    header = ["Arm assigned", *(f"Took {arm}" for arm in analysis.arms), "Off protocol"]
    return TextTable(
        "Compliance matrix", header, lines, "Everyone whose treatment is recorded, with or without an outcome."
    )
