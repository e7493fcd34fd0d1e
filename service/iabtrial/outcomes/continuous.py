"""An outcome that is any number, within limits if there are any."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from iabtrial.described import Until
from iabtrial.display import number, with_unit
from iabtrial.errors import mentioning
from iabtrial.outcomes.base import EntryControl, EntryField, OutcomeKind, about_setting, out_of_range, outcome_label
from iabtrial.outcomes.binary import Binary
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
from iabtrial.text import typed_number
from iabtrial.values import Name, Number, range_in_words

_MIN = about_setting("Lowest possible outcome", "Anything lower is refused as a slip.", until=Until.CLOSING)
_MAX = about_setting("Highest possible outcome", "Anything higher is refused as a slip.", until=Until.CLOSING)
_UNIT = about_setting("Outcome’s unit", "For a number, such as mmHg or points.", until=Until.CLOSING)


@dataclass(frozen=True, kw_only=True)
class Continuous(OutcomeKind):
    name = "continuous"
    label = "A number"
    is_analysed_as_recorded = True
    simulated_by = ("numbers", "yes_no")

    min: Annotated[Number | None, _MIN] = None
    max: Annotated[Number | None, _MAX] = None
    unit: Annotated[Name | None, _UNIT] = None

    def __post_init__(self) -> None:
        if self.min is not None and self.max is not None and self.min >= self.max:
            raise ValueError(mentioning("{min} must be less than {max}."))

    def check_value(self, value: float) -> None:
        is_low = self.min is not None and value < self.min
        is_high = self.max is not None and value > self.max
        if is_low or is_high:
            raise out_of_range(value, range_in_words(self.min, self.max))

    def entry_fields(self, outcome_name: str | None) -> list[EntryField]:
        hint = f"A number in {self.unit}" if self.unit else "A number"
        limits = range_in_words(self.min, self.max)
        if limits:
            hint += f", {limits}"
        can_be_negative = self.min is None or self.min < 0
        control: EntryControl = "number" if can_be_negative else "unsigned_number"
        return [EntryField("outcome", outcome_label(outcome_name), f"{hint}.", control)]

    def in_words(self, value: float, event: bool | None) -> str:
        return typed_number(value)

    def analysis_values(self, data: TrialData) -> Floats:
        return data.outcome

    @property
    def analysis_range(self) -> tuple[float | None, float | None]:
        return self.min, self.max

    def effect_scale(self, unit: str | None) -> EffectScale:
        quantity = f"the mean outcome, in {unit}" if unit else "the mean outcome"
        largest = None if self.min is None or self.max is None else self.max - self.min
        return EffectScale(quantity=quantity, unit=unit, is_proportion=False, largest=largest)

    def summarise(self, data: TrialData) -> Summary:
        return Summary([ArmOutcomes.of(arm, values) for arm, values in values_by_arm(data).items()])

    @classmethod
    def display(cls, summary: Summary, context: DisplayContext) -> SummaryDisplay:
        columns = {
            with_unit("Mean", context.unit): [number(arm.mean, context.decimals) for arm in summary.arms],
            "Standard deviation": [number(arm.sd, context.decimals) for arm in summary.arms],
        }
        return SummaryDisplay([arm_table(summary, context, columns)])

    def kind_in_file(self, data: TrialData) -> OutcomeKind:
        """Yes or no, for values of only 0 and 1 with no unit or limits."""
        values = np.concatenate(list(values_by_arm(data).values()))
        has_no_settings = self == Continuous()
        if has_no_settings and len(values) and np.isin(values, (0, 1)).all():
            return Binary()
        return self

    def from_population(self, values: Floats) -> Floats:
        return values
