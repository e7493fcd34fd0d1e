"""The report for a data monitoring committee."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

from iabtrial.reports import baseline, charts, estimates, looks, survival
from iabtrial.reports.pages import render
from iabtrial.results.document import Analysis
from iabtrial.results.recommendation import crossing_in_words
from iabtrial.stats.data import TrialData


@dataclass(frozen=True, kw_only=True)
class Change:
    """An amendment, a closed arm or a change of status."""

    at: datetime
    by: str
    what: str
    reason: str


@dataclass(frozen=True, kw_only=True)
class RecordedCrossing:
    rule: str
    arm: str | None
    at: datetime
    outcomes: int

    @property
    def message(self) -> str:
        return crossing_in_words(self.rule, self.arm)


@dataclass(frozen=True, kw_only=True)
class Conduct:
    """What the service knows of a trial beyond its participants. Times are UTC."""

    trial_id: str
    mode: str
    status: str
    as_of: datetime
    ledger_length: int
    head_hash: str
    title: str | None = None
    outcome_name: str | None = None
    policy: str | None = None
    max_participants: int | None = None
    changes: Sequence[Change] = ()
    code_breaks: Sequence[Change] | None = None
    """In a double-blind trial, each with the participant's ID as `what`."""
    unblinded_participants: int = 0
    crossings: Sequence[RecordedCrossing] = ()
    """The statistical rules that the ledger records as met, oldest first."""
    look_times: Sequence[datetime] = ()
    """When each of a plan's looks was taken."""
    enrolment: Sequence[tuple[datetime, int]] = ()
    """(time, number assigned by then), in order."""


def committee_report(
    data: TrialData,
    analysis: Analysis,
    conduct: Conduct | None = None,
    *,
    source: str | None = None,
    simulated: bool = False,
) -> str:
    """One self-contained, printable HTML page. Without `conduct`, it is of the data file named `source`."""
    draws = data.probabilities
    return render(
        "committee.html",
        analysis=analysis,
        conduct=conduct,
        name=(conduct.title or conduct.trial_id) if conduct else source,
        simulated=conduct.mode == "simulation" if conduct else simulated,
        estimates=estimates,
        looks=looks,
        survival=survival,
        baseline=baseline,
        forest=charts.forest_plot(analysis),
        allocation=draws is not None and len(draws) and charts.allocation_chart(data.arms, draws),
        enrolment=conduct and conduct.enrolment and charts.enrolment_chart(conduct.enrolment, conduct.max_participants),
    )
