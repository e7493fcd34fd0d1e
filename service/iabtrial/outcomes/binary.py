"""An outcome that is yes or no."""

from dataclasses import dataclass, replace
from typing import Annotated

from iabtrial.described import Until
from iabtrial.errors import mentioning
from iabtrial.outcomes.base import EntryField, OutcomeKind, about_setting, out_of_range, outcome_label
from iabtrial.outcomes.summary import (
    ArmOutcomes,
    DisplayContext,
    EffectScale,
    Summary,
    SummaryDisplay,
    arm_table,
    values_by_arm,
)
from iabtrial.stats.data import Floats, TrialData
from iabtrial.stats.plan.schedule import Plan
from iabtrial.values import Number

_WORDS = {1: "Yes (1)", 0: "No (0)"}
# A design may spell out the range that a yes/no outcome has anyway.
_MIN = about_setting("Lowest possible outcome", "", topic=None, until=Until.CLOSING)
_MAX = about_setting("Highest possible outcome", "", topic=None, until=Until.CLOSING)


@dataclass(frozen=True, kw_only=True)
class Binary(OutcomeKind):
    name = "binary"
    label = "Yes or no"
    is_analysed_as_recorded = True
    simulated_by = ("yes_no",)

    min: Annotated[Number, _MIN] = 0
    max: Annotated[Number, _MAX] = 1

    def __post_init__(self) -> None:
        if (self.min, self.max) != (0, 1):
            raise ValueError(mentioning("A binary outcome is 0 or 1, so leave out {min} and {max}."))

    def check_value(self, value: float) -> None:
        if value not in _WORDS:
            raise out_of_range(value, "0 or 1")

    def entry_fields(self, outcome_name: str | None) -> list[EntryField]:
        choices = {str(value): words for value, words in _WORDS.items()}
        return [EntryField("outcome", outcome_label(outcome_name), "", "choice", choices)]

    def in_words(self, value: float, event: bool | None) -> str:
        return _WORDS[int(value)]

    def analysis_values(self, data: TrialData) -> Floats:
        return data.outcome

    @property
    def analysis_range(self) -> tuple[float, float]:
        return 0, 1

    def effect_scale(self, unit: str | None) -> EffectScale:
        quantity = "the proportion with an event (a risk difference)"
        return EffectScale(quantity=quantity, unit=None, is_proportion=True, largest=1)

    def summarise(self, data: TrialData) -> Summary:
        by_arm = values_by_arm(data)
        return Summary([ArmOutcomes.of(arm, values, events=int(values.sum())) for arm, values in by_arm.items()])

    @classmethod
    def display(cls, summary: Summary, context: DisplayContext) -> SummaryDisplay:
        columns = {
            "Events": [f"{arm.events:,}" for arm in summary.arms],
            "Proportion": ["–" if arm.mean is None else f"{arm.mean:.1%}" for arm in summary.arms],
        }
        return SummaryDisplay([arm_table(summary, context, columns, "An event is an outcome of yes (1).")])

    def guarded(self, plan: Plan) -> Plan:
        """Allow for events not yet seen, since few events understate the variance."""
        return replace(plan, rests_on_events=True)

    def from_population(self, values: Floats) -> Floats:
        return values
