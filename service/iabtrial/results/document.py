"""The analysis document, and the settings that it depends on besides the data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self

from pydantic import Field

from iabtrial.domain.design.outcome import KindName, OutcomeSpec
from iabtrial.domain.design.spec import Design
from iabtrial.domain.trial.look import Comparison, Look
from iabtrial.findings import Finding
from iabtrial.outcomes.base import OutcomeKind
from iabtrial.outcomes.summary import ArmOutcomes, EffectScale, Survival
from iabtrial.stats.plan import Decision, Plan
from iabtrial.stats.stopping import RuleName, StoppingRule
from iabtrial.values import Interval, Part

UNBOUNDED: Interval = (None, None)
_UNSTATED_SCALE = EffectScale(quantity="the outcome", unit=None, is_proportion=False)
"""For replies of a service that is too old to state one."""


@dataclass(frozen=True)
class AnalysisSettings:
    stopping: StoppingRule
    """Also holds the planned size and which direction is better."""
    outcome: OutcomeSpec
    kind: OutcomeKind
    off_protocol: Literal["exclude", "control"]
    open_arms: tuple[bool, ...]
    max_participants: int | None
    plan: Plan | None = None
    follows_looks: bool = False
    """Whether each look sets the allocation ratio."""
    looks: tuple[Look, ...] = ()
    """Those taken so far."""
    looks_assumed: bool = False
    """Whether they come from a file that does not say when they were taken."""
    status: str | None = None
    """The trial's, which a file does not give."""
    void_margins: tuple[float, ...] = ()
    """Those of the design that any two rates are within."""
    adjust_for: tuple[str, ...] = ()
    """The names of baseline columns."""

    @property
    def is_closed(self) -> bool:
        return self.status in ("closed", "locked")

    def with_kind(self, kind: OutcomeKind) -> Self:
        """The settings for reading the same trial's outcomes as another kind."""
        plan = None if self.plan is None else kind.guarded(self.plan)
        return replace(self, kind=kind, plan=plan)

    @classmethod
    def of(
        cls,
        design: Design,
        open_arms: Sequence[bool] | None = None,
        looks: Sequence[Look] = (),
        status: str | None = None,
    ) -> Self:
        is_open = (True,) * len(design.arms) if open_arms is None else tuple(open_arms)
        return cls(
            stopping=design.stopping_rule,
            outcome=design.outcome,
            kind=design.outcome_kind,
            off_protocol=design.off_protocol,
            open_arms=is_open,
            max_participants=design.max_participants,
            plan=design.plan_rule,
            follows_looks=design.rules.policy.follows_looks,
            looks=tuple(looks),
            status=status,
            void_margins=tuple(design.void_margins.values()),
            adjust_for=design.adjusted_for,
        )


class ValidEstimate(Part):
    """An estimate whose intervals stay valid under adaptive allocation and drift."""

    estimate: float | None = None
    interval: Interval = UNBOUNDED
    """95%, for one look fixed in advance. An unbounded end is null."""
    anytime_interval: Interval = UNBOUNDED
    """95% at all looks together. An unbounded end is null."""
    plan_interval: Interval | None = None
    """In a planned trial, the latest look's. It holds at all the plan's looks, and for all treatments, together."""
    reason: str | None = None
    """Why there is no estimate, or no bounded interval."""


class TextbookEstimate(Part):
    """An estimate that takes allocation to have been fixed."""

    estimate: float | None = None
    se: float | None = None
    """Heteroscedasticity-robust (HC0)."""
    reason: str | None = None
    """Why there is no estimate."""


class Contrast(Part):
    """One arm minus the control, in the outcome's own units, whichever direction is better."""

    arm: str
    effect: ValidEstimate
    """The effect of taking the treatment: the main result."""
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
    """The sum of `with_outcome`, `pending`, `missing` and `withdrawn`."""
    pending: int
    missing: int
    withdrawn: int
    """Withdrew with no outcome recorded."""
    with_outcome: int
    """In the ITT estimates."""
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
    """Anytime, at `confidence`. An unbounded end is null."""
    kept_in_interval: Interval | None
    """With everyone who has an outcome kept in. Null when nobody is left out."""


class Drift(Part):
    """The straight-line change in outcomes from the first participant to the last, within assigned arms."""

    change: float
    se: float


class Condition(Part):
    """Something that a conclusion rests on, judged on the data as they stand."""

    code: Literal["kept_in", "crossover", "missing_outcomes"]
    message: str
    arm: str | None = None
    """The arm whose outcomes are missing."""
    overturned_by: float | None = None
    """In the outcome's units. For `crossover`, the least difference in effect between those who cross and compliers.
    For `missing_outcomes`, how much worse than the rest of the arm they would have to be, or better if negative."""


class Stopping(Part):
    """What the stopping rules say of the data as they stand."""

    recommendation: Literal["continue", "stop"]
    rule: RuleName | Literal["maximum_size"] | None = None
    arm: str | None = None
    """The superior treatment."""
    message: str
    rules: list[str]
    """The statistical rules in force, in words."""
    conditions: list[Condition] = Field([])
    """The message ends with these."""
    withheld: Literal["left_out", "wrong_way"] | None = None
    """Why a result that the main estimate gives is not concluded."""
    final: bool = False
    """Whether this is the conclusion: of a plan's final look or, with no plan, of a trial that has ended enrolment."""


class UpcomingLook(Part):
    """A look still to come, if it is on time."""

    outcomes: int
    boundary: float
    futility_boundary: float | None


class SinceStop(Part):
    """The data as they now stand, at the boundary of the look that stopped the trial. It decides nothing."""

    outcomes: int
    comparisons: list[Comparison]
    agrees: bool
    """Whether what the look showed still passes that boundary or, if it showed nothing, whether nothing does."""


class PlanResult(Part):
    """What the plan has decided. It is the latest look's, and nothing that arrives or is corrected later alters it."""

    decision: Decision
    winner: str | None
    shown: list[str]
    """The treatments that are shown to work."""
    message: str
    enrolment_ended: bool = False
    estimand: Literal["effect", "itt"]
    margin: float
    confidence: float
    """The two-sided level of the plan's intervals."""
    outcomes: int
    """How many there are now in the plan's estimand."""
    looks: list[Look]
    upcoming: list[UpcomingLook]
    since_stop: SinceStop | None
    """When outcomes have arrived or changed since a look said to stop."""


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
    warnings: list[Finding]
    outcome: Outcomes | None = None
    contrasts: list[Contrast]
    adjustment: Adjusted | None = None
    unadjusted: Unadjusted | None = None
    """When `contrasts` are adjusted."""
    baseline: list[BaselineSummary] = Field([])
    baseline_corrections: int = 0
    """How many times baseline values were added or changed after a draw."""
    stopping: Stopping
    rule_comparisons: list[RuleComparison] = Field([])
    """Every comparison that the stopping rules judge. A plan's are in its looks."""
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
