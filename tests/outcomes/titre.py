"""An antibody titre: a positive number that is analysed on the log scale. `test_new_kind.py` adds it to the package."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from iabtrial.described import Until
from iabtrial.display import number
from iabtrial.outcomes.base import EntryField, OutcomeKind, about_setting, out_of_range, outcome_label
from iabtrial.outcomes.summary import ArmOutcomes, EffectScale, Summary, SummaryDisplay, arm_table, values_by_arm
from iabtrial.values import Positive

_LIMIT = about_setting("Limit of detection", "A lower titre counts as half of this.", until=Until.ENROLMENT)


@dataclass(frozen=True, kw_only=True)
class Titre(OutcomeKind):
    name = "titre"
    label = "An antibody titre"
    is_analysed_as_recorded = False
    simulated_by = ("numbers",)

    detection_limit: Annotated[Positive, _LIMIT] = 0.001

    def check_value(self, value):
        if value <= 0:
            raise out_of_range(value, "above 0")

    def entry_fields(self, outcome_name):
        return [EntryField("outcome", outcome_label(outcome_name), "The 40 of 1:40.", "unsigned_number")]

    def in_words(self, value, event):
        return f"1:{value:g}"

    def analysis_values(self, data):
        return self._logs(data.outcome)

    def _logs(self, titres):
        return np.log(np.where(titres < self.detection_limit, self.detection_limit / 2, titres))

    @property
    def analysis_range(self):
        return None, None

    def effect_scale(self, unit):
        return EffectScale(quantity="mean log titre", unit=None, is_proportion=False)

    def summarise(self, data):
        arms = []
        for arm, titres in values_by_arm(data).items():
            mean = float(np.exp(self._logs(titres).mean())) if len(titres) else None
            arms.append(ArmOutcomes.of(arm, titres, geometric_mean=mean))
        return Summary(arms)

    @classmethod
    def display(cls, summary, context):
        means = [number(arm.figures["geometric_mean"], 1) for arm in summary.arms]
        return SummaryDisplay([arm_table(summary, context, {"Geometric mean": means})])

    def from_population(self, values):
        return np.exp(values)
