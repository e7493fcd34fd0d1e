"""What an analysis depends on besides the data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self

from iabtrial.domain.design.spec import Design
from iabtrial.domain.events.analyses import awaits_final
from iabtrial.domain.trial.look import ReviewedLook
from iabtrial.domain.trial.state import Trial
from iabtrial.outcomes.base import OutcomeKind
from iabtrial.outcomes.summary import EffectScale
from iabtrial.stats.data import TrialData
from iabtrial.stats.plan.schedule import Plan
from iabtrial.stats.stopping import StoppingRule


@dataclass(frozen=True)
class AnalysisSettings:
    stopping: StoppingRule
    """Also holds the planned size and which direction is better."""
    kind: OutcomeKind
    outcome_name: str | None
    unit: str | None
    """Of the recorded outcomes. A file may have one that no design could name, or none."""
    off_protocol: Literal["exclude", "control"]
    open_arms: tuple[bool, ...]
    max_participants: int | None
    plan: Plan | None = None
    follows_looks: bool = False
    """Whether each interim analysis sets the allocation ratio."""
    looks: tuple[ReviewedLook, ...] = ()
    """The interim and final analyses so far."""
    looks_assumed: bool = False
    """Whether they come from a file that does not say when they were made."""
    status: str | None = None
    """The trial's. Of files, only the export of a group-sequential trial that has been closed gives it."""
    awaits_final: bool = False
    """The trial is closed, but not on the advice of futility that its latest analysis gave."""
    void_margins: tuple[float, ...] = ()
    """The design's stopping margins that any two proportions are within."""
    adjust_for: tuple[str, ...] = ()
    """The names of baseline columns."""

    @property
    def is_closed(self) -> bool:
        return self.status in ("closed", "locked")

    @property
    def tests_itt(self) -> bool:
        """Whether decisions rest on ITT, and not on the effect of treatment received."""
        return self.plan is not None and self.plan.estimand == "itt"

    @property
    def margin(self) -> float:
        return 0.0 if self.plan is None else self.plan.margin

    @property
    def scale(self) -> EffectScale:
        return self.kind.effect_scale(self.unit)

    @property
    def effect_unit(self) -> str | None:
        """What to write after an effect. One that is not on the recorded scale always says what it is in."""
        scale = self.scale
        if scale.unit is None and not self.kind.is_analysed_as_recorded:
            return f"(in {scale.quantity})"
        return scale.unit

    def is_full(self, data: TrialData) -> bool:
        return self.max_participants is not None and len(data.assigned) >= self.max_participants

    def with_kind(self, kind: OutcomeKind) -> Self:
        """The settings for reading the same trial's outcomes as another kind."""
        plan = None if self.plan is None else kind.guarded(self.plan)
        return replace(self, kind=kind, plan=plan)

    def with_no_rules(self) -> Self:
        """The settings for estimates that decide nothing, as those of a subgroup do not."""
        stopping = replace(self.stopping, superiority=False, futility_margin=None, equivalence_margin=None)
        return replace(self, stopping=stopping, max_participants=None, plan=None, follows_looks=False, looks=())

    @classmethod
    def of_trial(cls, trial: Trial, looks: Sequence[ReviewedLook] = ()) -> Self:
        settings = cls.of(trial.design, trial.open_arms, looks, trial.status)
        return replace(settings, awaits_final=awaits_final(trial))

    @classmethod
    def of(
        cls,
        design: Design,
        open_arms: Sequence[bool] | None = None,
        looks: Sequence[ReviewedLook] = (),
        status: str | None = None,
    ) -> Self:
        is_open = (True,) * len(design.arms) if open_arms is None else tuple(open_arms)
        return cls(
            stopping=design.stopping_rule,
            kind=design.outcome_kind,
            outcome_name=design.outcome.name,
            unit=design.outcome.unit_in_words,
            off_protocol=design.off_protocol,
            open_arms=is_open,
            max_participants=design.max_participants,
            plan=design.plan_rule,
            follows_looks=design.rules.policy.follows_looks,
            looks=tuple(looks),
            status=status,
            void_margins=design.void_margins,
            adjust_for=design.adjusted_for,
        )
