"""Who is in the analysis: the participants that the estimates rest on, and the count of everyone else."""

from dataclasses import dataclass, replace

import numpy as np

from iabtrial.outcomes.summary import ratio_changed
from iabtrial.results.document import ArmFlow
from iabtrial.results.settings import AnalysisSettings
from iabtrial.stats.baseline import Column
from iabtrial.stats.data import UNKNOWN, Bools, Floats, Ints, TrialData


@dataclass(frozen=True)
class Sample:
    """The participants who have an outcome, other than those assigned in error."""

    m: int
    rows: Ints
    """Their places in the data."""
    position: Floats
    """From 0 for the first participant enrolled to 1 for the last."""
    arm: Ints
    treatment: Ints
    """Meaningful where `treated`."""
    treated: Bools
    """Who took one of the trial's treatments."""
    outcome: Floats
    """Less `origin`, so that large outcomes keep their precision."""
    origin: float
    target: Floats | None
    adaptive: bool
    """Whether the target ever changed in the trial, for these participants or any others."""
    columns: tuple[Column, ...] = ()
    """What to adjust for."""
    planned: int = 0
    """A group-sequential design's maximum sample size."""

    @property
    def counts(self) -> Ints:
        """(m, m) those who took one of the trial's treatments, by arm assigned and then by treatment taken."""
        cell = self.arm * self.m + self.treatment
        return np.bincount(cell[self.treated], minlength=self.m**2).reshape(self.m, self.m)


def for_estimator(data: TrialData, settings: AnalysisSettings) -> TrialData:
    """The data with the numbers that the estimator takes in place of what was recorded."""
    return replace(data, outcome=settings.kind.analysis_values(data), event=None)


def sample_of(data: TrialData, settings: AnalysisSettings) -> Sample:
    m = len(data.arms)
    rows = np.flatnonzero(data.counted & ~np.isnan(data.outcome))
    received = data.received[rows]
    if settings.off_protocol == "control":
        received = np.where(received == m, 0, received)
    treated = (received != UNKNOWN) & (received != m)

    outcome = data.outcome[rows]
    origin = float(np.median(outcome)) if len(rows) else 0.0
    return Sample(
        m=m,
        rows=rows,
        position=rows / max(len(data.assigned) - 1, 1),
        arm=data.assigned[rows],
        treatment=received * treated,
        treated=treated,
        outcome=outcome - origin,
        origin=origin,
        target=None if data.probabilities is None else data.probabilities[rows],
        adaptive=ratio_changed(data),
        columns=tuple(column.at(rows) for column in data.baseline if column.name in settings.adjust_for),
        planned=0 if settings.plan is None else settings.plan.size,
    )


def participant_flow(data: TrialData, settings: AnalysisSettings) -> list[ArmFlow]:
    m = len(data.arms)
    counted = data.counted
    counts = {}
    for name, members in _groups(data, counted, settings).items():
        counts[name] = np.bincount(data.assigned[members], minlength=m).tolist()

    known = counted & (data.received != UNKNOWN)
    cell = data.assigned[known] * (m + 1) + data.received[known]
    received = np.bincount(cell, minlength=m * (m + 1)).reshape(m, m + 1).tolist()
    return [
        ArmFlow(
            arm=arm,
            open=settings.open_arms[z],
            received=received[z],
            compliance=_compliance(z, received[z], settings),
            **{name: count[z] for name, count in counts.items()},
        )
        for z, arm in enumerate(data.arms)
    ]


def _groups(data: TrialData, counted: Bools, settings: AnalysisSettings) -> dict[str, Bools]:
    """The members of each count in ArmFlow."""
    has_outcome = counted & ~np.isnan(data.outcome)
    no_outcome = counted & ~has_outcome
    # A file with no status column cannot tell an outcome that is still to come from one that is lost.
    partly_followed = settings.kind.partly_followed(data) & (data.status is not None) & (data.status != "complete")
    incomplete = no_outcome | partly_followed
    pending = incomplete & (data.status == "pending")
    withdrawn = incomplete & (data.status == "withdrawn")
    treatment_unknown = has_outcome & (data.received == UNKNOWN)
    off_protocol = has_outcome & (data.received == len(data.arms))
    analysed = has_outcome & ~treatment_unknown
    if settings.off_protocol == "exclude":
        analysed &= ~off_protocol
    return {
        "in_error": ~counted,
        "assigned": counted,
        "pending": pending,
        "missing": incomplete & ~pending & ~withdrawn,
        "withdrawn": withdrawn,
        "with_outcome": has_outcome,
        "partly_followed": partly_followed,
        "treatment_unknown": treatment_unknown,
        "off_protocol": off_protocol,
        "analysed": analysed,
    }


def _compliance(arm: int, received: list[int], settings: AnalysisSettings) -> float | None:
    """The share who took the treatment assigned. The last entry of `received` is off protocol."""
    if not any(received):
        return None
    complied = received[arm]
    if arm == 0 and settings.off_protocol == "control":
        complied += received[-1]
    return complied / sum(received)
