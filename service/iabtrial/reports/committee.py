"""The report for a data monitoring committee (DMC)."""

from collections.abc import Iterator, Sequence

from iabtrial.display import Line, TextTable, longest_word
from iabtrial.reports import wording
from iabtrial.reports.conduct import Change, Conduct, moment
from iabtrial.reports.pages import render
from iabtrial.reports.readout import Readout, readout
from iabtrial.results.document import Analysis
from iabtrial.stats.data import TrialData

_MOST_ARMS_IN_A_ROW = 4
_CHARACTERS_IN_A_ROW = 64


def committee_report(
    data: TrialData,
    analysis: Analysis,
    conduct: Conduct | None = None,
    *,
    source: str | None = None,
    simulated: bool = False,
) -> str:
    """One self-contained, printable HTML page. Without `conduct`, it is of the data file named `source`."""
    told = readout(analysis, conduct, data.probabilities)
    return render(
        "committee.html",
        analysis=analysis,
        readout=told,
        conduct=conduct,
        name=(conduct.title or conduct.trial_id) if conduct else source,
        simulated=conduct.mode == "simulation" if conduct else simulated,
        facts=list(_facts(analysis, told, conduct)),
        listed=_listed,
        has_probabilities=data.probabilities is not None,
        arms_in_a_row=_arms_in_a_row(analysis),
    )


def _facts(analysis: Analysis, told: Readout, conduct: Conduct | None) -> Iterator[tuple[str, str]]:
    if conduct is not None:
        yield "Trial", conduct.trial_id
        yield "Status", wording.TRIAL_STATUS[conduct.status]
        yield "Data as of", moment(conduct.as_of)
        if conduct.policy:
            yield "Allocation", wording.method(conduct.policy, len(analysis.arms))
    enrolled = f"{told.enrolled:,}"
    if conduct is not None and conduct.max_participants:
        enrolled += f" of {conduct.max_participants:,}"
    yield "Enrolled", enrolled
    for label, count in told.status_counts.items():
        if count:
            yield label, f"{count:,}"


def _listed(title: str, subject: str, changes: Sequence[Change]) -> TextTable:
    lines = [Line(moment(change.at), [change.by, change.what, change.reason]) for change in changes]
    return TextTable(title, ["When", "By", subject, "Reason"], lines, prose=(1, 2, 3))


def _arms_in_a_row(analysis: Analysis) -> int:
    """How many arms fit side by side in the CONSORT diagram, with no word of their names broken."""
    fitting = _CHARACTERS_IN_A_ROW // max(map(longest_word, analysis.arms))
    return max(1, min(fitting, _MOST_ARMS_IN_A_ROW))
