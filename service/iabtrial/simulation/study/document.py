"""The result of a design study, which the report and the command read. docs/design-studies.md explains each figure."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from pydantic import ConfigDict, Field

from iabtrial.domain.design.spec import Design
from iabtrial.simulation.populations.file import EventFile, FollowUp, PopulationFile
from iabtrial.stats.data import Floats
from iabtrial.values import Part


class _Part(Part):
    model_config = ConfigDict(extra="forbid", defer_build=True)


class Figure(_Part):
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


class Curve(_Part):
    mean: list[float]
    se: list[float] | None


class RegretCurves(_Part):
    participants: list[int]
    itt_regret: Curve
    static_treatment_regret: Curve
    latent_class_regret: Curve
    compliers_regret: Curve


class SizeTried(_Part):
    participants: int
    power: Figure


class SampleSize(_Part):
    target_power: float
    participants: int | None
    """None if no size that was tried is enough."""
    power: Figure
    tried: list[SizeTried]


class Result(_Part):
    """The operating characteristics of one design. A field with a default is left out of a study that lacks it."""

    title: str = Field(exclude=True)
    """What tables call it."""
    policy: str
    parameters: dict[str, Any]
    itt_regret: Figure
    static_treatment_regret: Figure
    latent_class_regret: Figure
    compliers_regret: Figure
    guessable: Figure
    arm_shares: dict[str, Figure]
    imbalance: Figure | None = None
    curves: RegretCurves
    sample_size: SampleSize | None = None


class OpenEndedResult(Result):
    correct_selection: Figure
    worse_arm_larger: Figure


class Accuracy(_Part):
    coverage: Figure
    bias_at_stop: Figure | NotEstimable


class OpenEndedAccuracy(Accuracy):
    bias: Figure | NotEstimable
    anytime_coverage: Figure
    tsls_coverage: Figure
    unbounded: Figure
    excludes_zero: Figure


class Contrast(Accuracy):
    """Of one treatment against the control. A result has the same figures, averaged over its contrasts."""

    arm: str
    truth: float


class OpenEndedContrast(Contrast, OpenEndedAccuracy):
    median_bias: float | None


class StoppingRulesResult(OpenEndedResult, OpenEndedAccuracy):
    """With the analysis and the stopping rules, which `--regret-only` leaves out."""

    analysis_selection: Figure
    final_test_power: Figure
    power: Figure
    false_stop: Figure
    futility_stop: Figure
    equivalence_stop: Figure
    stopped_at: Figure
    contrasts: list[OpenEndedContrast]


class ScheduledAnalysis(_Part):
    """Its boundaries, and the chances of stopping there."""

    outcomes: int
    fraction: float
    boundary: float
    futility_boundary: float | None
    efficacy: Figure
    futility: Figure
    stop: Figure


class Stopping(_Part):
    type_1_error: Figure
    stopped_at: Figure
    futility_stop: Figure
    looks: list[ScheduledAnalysis]


class GroupSequentialResult(Result, Stopping, Accuracy):
    label: str
    conventional: bool
    adjusted: bool
    participants: int
    power: Figure
    any_shown: Figure
    arm_dropped: Figure
    duration: Figure | None = None
    recruitment_time: Figure | None = None
    contrasts: list[Contrast]
    best: list[str]
    null: Stopping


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
