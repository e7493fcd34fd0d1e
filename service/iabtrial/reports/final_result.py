"""A concluded trial's one result as text, for the terminal, the DMC report and the console."""

from collections.abc import Iterator

from iabtrial.display import NOT_ESTIMABLE, Line, TextTable, decimals_for, interval_text, number, p_text
from iabtrial.findings import quoted
from iabtrial.reports import estimates
from iabtrial.results.document import Analysis, FinalEstimate, FinalResult, PlanResult


def title(final: FinalResult) -> str:
    return "Provisional final result" if final.provisional else "Final result"


def headline(plan: PlanResult, final: FinalResult) -> str:
    if final.ended_by in ("futility", "harm"):
        return f"The trial has stopped for {final.ended_by}."
    if not final.agrees:
        verdict = "efficacy is shown" if final.shown else "efficacy is not shown"
        return f"The result has changed since the last analysis: {verdict}."
    if final.shown:
        return "Efficacy is shown." if plan.enrolment_ended else "Stop for efficacy."
    return "The trial has ended without showing efficacy."


def table(analysis: Analysis, plan: PlanResult, final: FinalResult) -> TextTable:
    """Each treatment's result for the design's estimand, and then for the other."""
    decimals = estimates.precision(analysis)
    lines = []
    for contrast in final.contrasts:
        rows = [(estimates.effect_label(analysis), contrast.effect), ("ITT", contrast.itt)]
        (label, tested), (other_label, other) = reversed(rows) if plan.estimand == "itt" else rows
        lines.append(Line(estimates.versus(contrast.arm, analysis.control)))
        lines += [Line(label, _cells(tested, decimals), "main"), Line(other_label, _cells(other, decimals))]
    interval = f"{estimates.confidence_text(final.confidence)} confidence interval"
    header = ["Analysis", estimates.difference_heading(analysis), interval, "One-sided p"]
    return TextTable(title(final), header, lines, " ".join(_notes(plan, final)))


def _notes(plan: PlanResult, final: FinalResult) -> Iterator[str]:
    level = (1 - final.confidence) / 2
    yield (
        f"Quote these figures. They cover all {final.participants:,} participants followed up, and allow for the "
        "interim analyses. “Effect” is the effect of treatment received, and “ITT” that of being assigned the arm."
    )
    against = ", against the margin," if plan.margin else ""
    tested = "ITT" if plan.estimand == "itt" else "the effect"
    yield f"Efficacy needs the p-value of {tested}{against} to be at most {level:.3g}."
    if len(final.contrasts) > 1:
        yield f"That level is shared among the treatments, whose intervals hold together at {plan.confidence:.0%}."
    repeated = [each.arm for each in final.contrasts if each.method == "repeated" and each.estimate is not None]
    if repeated:
        yield (
            f"For {quoted(repeated)}, an earlier analysis crossed or should have, yet the trial went on. So the "
            "estimate is the plain one, with a repeated confidence interval."
        )
    if len(repeated) < len(final.contrasts):
        yield "The stagewise ordering gives the rest." if repeated else "They come from the stagewise ordering."


def _cells(result: FinalEstimate, decimals: int) -> list[str]:
    if result.estimate is None:
        return [NOT_ESTIMABLE, "", ""]
    return [number(result.estimate, decimals), interval_text(result.interval, decimals), p_text(result.one_sided_p)]


def in_lines(final: FinalResult) -> Iterator[str]:
    """The result for the design's estimand, where there is no analysis document to give its context."""
    shown = f"shown for {quoted(final.shown)}" if final.shown else "not shown"
    yield f"{title(final)}, on {final.participants:,} participants: efficacy is {shown}."
    for contrast in final.contrasts:
        low, high = contrast.interval
        size = abs(contrast.estimate or 0) if low is None or high is None else high - low
        estimate, interval, p = _cells(contrast, decimals_for(size))
        level = estimates.confidence_text(final.confidence)
        yield f"  {contrast.arm}: {estimate}" + (f" ({level} interval {interval}), one-sided p {p}" if p else "")
