"""The analysis document."""

from typing import Literal, Self

from pydantic import Field

from iabtrial.domain.design.outcome import KindName
from iabtrial.domain.trial.look import Comparison, Look
from iabtrial.findings import Finding
from iabtrial.outcomes.summary import ArmOutcomes, EffectScale, Survival
from iabtrial.stats.plan.look import Decision
from iabtrial.stats.stopping import RuleName
from iabtrial.values import Interval, Part

Safeguard = Literal["left_out", "wrong_way"]
Ending = Literal["final_analysis", "efficacy", "futility", "harm"]
HarmAdvice = Literal["none", "stop", "close_arm", "review"]
UNBOUNDED: Interval = (None, None)
_UNSTATED_SCALE = EffectScale(quantity="the outcome", unit=None, is_proportion=False)
"""For replies of a service that is too old to state one."""


class ValidEstimate(Part):
    """An estimate whose confidence intervals stay valid under adaptive allocation and drift."""

    estimate: float | None = None
    interval: Interval = UNBOUNDED
    """The 95% confidence interval, for one analysis fixed in advance. An unbounded end is null."""
    p_value: float | None = None
    """Two-sided, for no difference. It is below 0.05 exactly when `interval` leaves out zero."""
    anytime_interval: Interval = UNBOUNDED
    """The 95% confidence sequence, which holds at all times together. An unbounded end is null."""
    plan_interval: Interval | None = None
    """The repeated confidence interval of a group-sequential design's latest analysis, for all treatments together."""
    reason: str | None = None
    """Why there is no estimate, or no bounded interval."""
    cause: Finding | None = Field(None, exclude_if=lambda cause: cause is None)
    """The reason, with its code and figures. Left out when there is none."""


class TextbookEstimate(Part):
    """An estimate that takes allocation to have been fixed."""

    estimate: float | None = None
    se: float | None = None
    """Heteroscedasticity-robust (HC0)."""
    p_value: float | None = None
    """Two-sided, for no difference, from the estimate over its standard error."""
    reason: str | None = None
    """Why there is no estimate."""
    cause: Finding | None = Field(None, exclude_if=lambda cause: cause is None)
    """The reason, with its code and figures. Left out when there is none."""


class Contrast(Part):
    """One arm minus the control, on the outcome's `scale`, whichever direction is better."""

    arm: str
    effect: ValidEstimate
    """The effect of treatment received. With two arms, it is the complier average causal effect (CACE)."""
    adaptive_itt: ValidEstimate
    """The effect of being assigned the arm, valid under adaptive allocation and drift."""
    tsls: TextbookEstimate
    """Textbook two-stage least squares."""
    itt: TextbookEstimate
    """The difference in mean outcome by arm assigned."""
    as_treated: TextbookEstimate
    """The difference in mean outcome by treatment taken. Randomisation does not protect it from confounding."""
    instrument_strength: float | None
    """A robust first-stage F statistic for this contrast. Below 10 is weak."""


class ArmFlow(Part):
    """What became of those assigned one arm."""

    arm: str
    open: bool
    in_error: int
    """Assigned in error. They are in no other count."""
    assigned: int
    """The sum of `with_outcome`, `pending`, `missing` and `withdrawn`, less `partly_followed`."""
    pending: int
    missing: int
    withdrawn: int
    """Withdrew before their outcome was known."""
    with_outcome: int
    """In the ITT estimates."""
    partly_followed: int = 0
    """Pending, missing or withdrawn, but in the estimates with the event-free time that they have."""
    treatment_unknown: int
    """With an outcome, but no recorded treatment."""
    off_protocol: int
    """With an outcome, and took none of the trial's treatments."""
    analysed: int
    """In the estimates by treatment taken."""
    received: list[int]
    """How many took each treatment, in arm order and then off protocol, with or without an outcome."""
    compliance: float | None
    """The share of those with a recorded treatment who took the one assigned."""


class Outcomes(Part):
    name: str | None
    unit: str | None
    kind: KindName
    scale: EffectScale = _UNSTATED_SCALE
    arms: list[ArmOutcomes]
    """Empty for a time to an event, whose figures are in `survival`."""


class RuleComparison(Part):
    """The effect of taking `arm`, minus that of taking `against`, as one stopping rule judges it."""

    rule: RuleName
    arm: str
    against: str
    confidence: float
    estimate: float | None
    interval: Interval
    """The confidence sequence, at `confidence`. An unbounded end is null."""
    kept_in_interval: Interval | None
    """With everyone who has an outcome kept in. Null when nobody is left out."""


class Drift(Part):
    """The straight-line change in outcomes from the first participant to the last, within assigned arms."""

    change: float
    se: float


class Condition(Finding):
    """Something that a conclusion rests on, judged on the data as they stand."""

    code: Literal["kept_in", "crossover", "missing_outcomes"]
    arm: str | None = None
    """The arm whose outcomes are missing."""
    overturned_by: float | None = None
    """On the effect's scale. For `crossover`, the least difference in effect between those who cross and compliers.
    For `missing_outcomes`, how much worse than the rest of the arm they would have to be, or better if negative."""

    @classmethod
    def of(cls, finding: Finding, arm: str | None = None, overturned_by: float | None = None) -> Self:
        return cls(**dict(finding), arm=arm, overturned_by=overturned_by)


class Stopping(Part):
    """What the stopping rules say of the data as they stand."""

    recommendation: Literal["continue", "stop"]
    rule: RuleName | Literal["maximum_size"] | None = None
    arm: str | None = None
    """The selected treatment."""
    message: str
    rules: list[str]
    """The statistical rules in force, in words."""
    conditions: list[Condition] = Field([])
    """The message ends with these."""
    withheld: Safeguard | None = None
    """Why a result that the main estimate gives is not concluded."""
    final: bool = False
    """Whether this is the conclusion: of the final analysis or, with no `plan`, of a trial that has ended enrolment."""


class UpcomingLook(Part):
    """An analysis still to come, if it is on time."""

    outcomes: int
    boundary: float
    futility_boundary: float | None
    harm_boundary: float | None = None


class HarmLook(Part):
    """The test for harm at one interim or final analysis, on the data as they stood then."""

    number: int
    boundary: float
    z: list[float | None]
    """Of each treatment's ITT, in arm order. One below the boundary has crossed it."""
    crossed: list[str]


class Harm(Part):
    """Whether any treatment is doing worse than the control. It is advice, and changes no allocation or decision."""

    arms: list[str]
    """The treatments that have crossed the harm boundary or raised the alert."""
    message: str
    crossed: list[str]
    """Those that crossed the boundary, at any interim or final analysis."""
    alerted: list[str]
    """Those that raise the alert on the data as they stand."""
    advice: HarmAdvice
    """`review` is for treatments to which nobody more can be assigned."""
    to_close: list[str]
    """Those of `arms` that have not been closed."""
    all_crossed: bool
    """Whether every open treatment has crossed the boundary, so that the recommendation is to stop."""
    looks: list[HarmLook]


class ConditionalPower(Part):
    """A treatment's chance of crossing a later efficacy boundary, given the latest interim analysis."""

    arm: str
    design_effect: float
    """The advantage over the control that `under_design` assumes."""
    is_stated: bool
    """Whether that is `plan.target_effect`. If not, it is the one that the design has 80% power to find."""
    under_design: float
    under_trend: float
    """If the true effect is the one estimated."""


class FinalEstimate(Part):
    """Treatment minus control, allowing for the interim analyses."""

    estimate: float | None
    interval: Interval
    """The confidence interval. An unbounded end is null."""
    one_sided_p: float | None
    """For an advantage no greater than the margin. It is not adjusted for the number of treatments."""


class FinalContrast(FinalEstimate):
    """One treatment's result for the design's estimand, which is one of `effect` and `itt`."""

    arm: str
    method: Literal["stagewise", "repeated"]
    """`stagewise` has a median-unbiased estimate. Where that ordering does not suit, `repeated` has the plain one."""
    effect: FinalEstimate
    itt: FinalEstimate


class FinalResult(Part):
    """A concluded trial's one result, on everyone followed up."""

    provisional: bool
    """Until the data are locked, it follows late outcomes and corrections."""
    participants: int
    """How many are in the design's estimand."""
    ended_by: Ending
    shown: list[str]
    """The treatments whose efficacy it shows, with the safeguards."""
    winner: str | None
    """The one of those with the best estimate."""
    agrees: bool
    """Whether it shows the same treatments as the last analysis that was recorded."""
    confidence: float
    """The level of each interval. With several treatments it is raised, so that they hold together."""
    contrasts: list[FinalContrast]


class SinceStop(Part):
    """The data as they now stand, at the boundary of the analysis that stopped the trial. It decides nothing."""

    outcomes: int
    comparisons: list[Comparison]
    agrees: bool
    """Whether the final result shows the same treatments as that analysis."""


class PlanResult(Part):
    """A group-sequential design's decision at its latest analysis, which stands as recorded, and its final result."""

    decision: Decision
    winner: str | None
    """The selected treatment."""
    shown: list[str]
    """The treatments whose efficacy is shown."""
    message: str
    enrolment_ended: bool = False
    estimand: Literal["effect", "itt"]
    margin: float
    confidence: float
    """The two-sided level of the repeated confidence intervals."""
    outcomes: int
    """How many there are now in the estimand."""
    looks: list[Look]
    upcoming: list[UpcomingLook]
    since_stop: SinceStop | None
    """When outcomes have arrived or changed since an analysis said to stop."""
    conditional_power: list[ConditionalPower] = Field([])
    """Until the trial has concluded."""
    final: FinalResult | None = None
    """Once it has."""


class Adjusted(Part):
    """What the main estimate is adjusted for."""

    columns: list[str]
    left_out: list[str]
    """Those that were asked for, but for which there are too few outcomes."""
    terms: int
    """The degrees of freedom that the columns use."""
    message: str


class Unadjusted(Part):
    """The same estimates with no adjustment. They decide nothing."""

    contrasts: list[Contrast]


class BaselineLevel(Part):
    level: str
    counts: list[int]


class BaselineSummary(Part):
    """A site, factor or covariate. It has `levels`, or `means` and `sds`. Lists of figures are in arm order."""

    name: str
    absent: list[int]
    levels: list[BaselineLevel] | None = None
    means: list[float | None] | None = None
    sds: list[float | None] | None = None


class Analysis(Part):
    """Unblinded results."""

    n: int = Field(description="Participants with an outcome and one of the trial's treatments.")
    control: str
    higher_is_better: bool
    planned_size: int
    off_protocol: Literal["exclude", "control"]
    adaptive: bool
    """Whether allocation probabilities changed during the trial."""
    harm: Harm | None = None
    """Null only from a service that is too old to give it."""
    warnings: list[Finding]
    outcome: Outcomes | None = None
    contrasts: list[Contrast]
    adjustment: Adjusted | None = None
    unadjusted: Unadjusted | None = None
    """When `contrasts` are adjusted."""
    baseline: list[BaselineSummary] = Field([])
    baseline_corrections: int = 0
    """How many times baseline values were added or changed after randomisation."""
    stopping: Stopping
    rule_comparisons: list[RuleComparison] = Field([])
    """Every comparison that the stopping rules judge. A group-sequential design's are in `plan.looks`."""
    plan: PlanResult | None = None
    survival: Survival | None = None
    """For a time to an event."""
    diagnostics: list[Finding]
    """Compliance, instrument strength, completeness and drift in plain words, whether or not there is a problem."""
    flow: list[ArmFlow]
    drift: Drift | None
    assumptions: list[str]

    @property
    def arms(self) -> list[str]:
        return [flow.arm for flow in self.flow]

    @property
    def scale(self) -> EffectScale:
        return _UNSTATED_SCALE if self.outcome is None else self.outcome.scale
