"""The result of a design study, which the report and the command read. docs/design-studies.md explains each figure."""

from collections.abc import Sequence
from typing import Any, Literal, Self

import numpy as np
from pydantic import ConfigDict, Field

from iabtrial.domain.design.spec import Design
from iabtrial.simulation.populations.file import EventFile, FollowUp, PopulationFile
from iabtrial.stats.data import Floats
from iabtrial.values import Part


class _Part(Part):
    model_config = ConfigDict(extra="forbid", defer_build=True, use_attribute_docstrings=False)  # No schema is served.


class SimulatedMean(_Part):
    """A mean over replicates, and its Monte Carlo standard error."""

    mean: float
    se: float | None

    @classmethod
    def of(cls, values: Floats) -> Self:
        se = float(values.std(ddof=1) / np.sqrt(len(values))) if len(values) > 1 else None
        return cls(mean=float(values.mean()), se=se)


class NotEstimable(_Part):
    """In place of a figure that no replicate has."""

    mean: None
    se: None


class MeanCurve(_Part):
    mean: list[float]
    se: list[float] | None


class RegretCurves(_Part):
    participants: list[int]
    itt_regret: MeanCurve
    static_treatment_regret: MeanCurve
    latent_class_regret: MeanCurve
    compliers_regret: MeanCurve


class SizeTried(_Part):
    participants: int
    power: SimulatedMean


class SampleSize(_Part):
    target_power: float
    participants: int | None
    """None if no size that was tried is enough."""
    power: SimulatedMean
    tried: list[SizeTried]
    method: Literal["computed", "simulated"]
    large_sample: float | None = None
    """For a computed size: what it would be if the variance were known, before the allowance for a small sample."""
    se: float | None = None
    """For one that was found by simulation: its Monte Carlo standard error."""


class Result(_Part):
    """The operating characteristics of one design. A field with a default is left out of a study that lacks it."""

    title: str = Field(exclude=True)
    """What tables call it."""
    policy: str
    parameters: dict[str, Any]
    itt_regret: SimulatedMean
    static_treatment_regret: SimulatedMean
    latent_class_regret: SimulatedMean
    compliers_regret: SimulatedMean
    guessable: SimulatedMean
    arm_shares: dict[str, SimulatedMean]
    imbalance: SimulatedMean | None = None
    curves: RegretCurves
    sample_size: SampleSize | None = None


class OpenEndedResult(Result):
    correct_selection: SimulatedMean
    worse_arm_larger: SimulatedMean


class Accuracy(_Part):
    coverage: SimulatedMean
    bias_at_stop: SimulatedMean | NotEstimable


class OpenEndedAccuracy(Accuracy):
    bias: SimulatedMean | NotEstimable
    anytime_coverage: SimulatedMean
    tsls_coverage: SimulatedMean
    unbounded: SimulatedMean
    excludes_zero: SimulatedMean


class ContrastPerformance(Accuracy):
    """Of one treatment against the control. A result has the same figures, averaged over its contrasts."""

    arm: str
    truth: float


class GroupSequentialContrast(ContrastPerformance):
    harm: SimulatedMean


class OpenEndedContrast(ContrastPerformance, OpenEndedAccuracy):
    median_bias: float | None


class StoppingRulesResult(OpenEndedResult, OpenEndedAccuracy):
    """With the analysis and the stopping rules, which `--regret-only` leaves out."""

    analysis_selection: SimulatedMean
    final_test_power: SimulatedMean
    power: SimulatedMean
    false_stop: SimulatedMean
    futility_stop: SimulatedMean
    equivalence_stop: SimulatedMean
    stopped_at: SimulatedMean
    contrasts: list[OpenEndedContrast]


class ScheduledAnalysis(_Part):
    """Its boundaries, and the chances of stopping there."""

    outcomes: int
    fraction: float
    boundary: float
    futility_boundary: float | None
    harm_boundary: float | None
    efficacy: SimulatedMean
    futility: SimulatedMean
    stop: SimulatedMean


class StoppingPerformance(_Part):
    type_1_error: SimulatedMean
    stopped_at: SimulatedMean
    futility_stop: SimulatedMean
    harm: SimulatedMean
    looks: list[ScheduledAnalysis]


class GroupSequentialResult(Result, StoppingPerformance, Accuracy):
    label: str
    conventional: bool
    adjusted: bool
    participants: int
    power: SimulatedMean
    any_shown: SimulatedMean
    arm_dropped: SimulatedMean
    duration: SimulatedMean | None = None
    recruitment_time: SimulatedMean | None = None
    contrasts: list[GroupSequentialContrast]
    best: list[str]
    null: StoppingPerformance


class StudiedPopulation(_Part):
    name: str
    file: PopulationFile = Field(exclude=True)
    complier_share: float
    compliance: list[list[float]]
    itt_means: list[float]
    treatment_means: list[float]
    best: list[str]

    @property
    def follow_up(self) -> FollowUp | None:
        return self.file.follow_up if isinstance(self.file, EventFile) else None


class StudyWarning(_Part):
    code: str
    message: str


class StudyDocument(_Part):
    version: str
    seed: int
    replicates: int
    participants: int
    delay: int
    dropout: float
    population: StudiedPopulation
    design: Design = Field(exclude=True)
    """With the first result's policy and size."""
    warnings: list[StudyWarning]
    results: Sequence[Result]
    """With a group-sequential design, the conventional trial's comes last."""

    @property
    def group_sequential(self) -> list[GroupSequentialResult]:
        """The results if the design is group-sequential, and otherwise none."""
        return [each for each in self.results if isinstance(each, GroupSequentialResult)]

    def as_json(self) -> dict[str, Any]:
        document = self.model_dump(exclude={"results"})
        document["population"] |= self.population.file.model_dump(mode="json", exclude_none=True)
        document["design"] = self.design.resolved()
        document["results"] = [each.model_dump(exclude_defaults=True) for each in self.results]
        return document
