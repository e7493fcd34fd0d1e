"""Time to an event: Kaplan–Meier curves, pseudo-values, the log-rank test, and the timing of interim analyses.

`TrialData.outcome` holds each participant's time so far, or NaN, and `TrialData.event` says whether it ended in the
event. The analysis turns these into pseudo-values, and from there on treats them as any other outcome. Running sums
cannot hold them, since each depends on the whole arm.
"""

from iabtrial.stats.survival.curves import Curve, kaplan_meier
from iabtrial.stats.survival.logrank import LogRank, log_rank
from iabtrial.stats.survival.maturity import ByCohort, is_complete
from iabtrial.stats.survival.pseudo import (
    MEASURES,
    Followed,
    Horizon,
    Measure,
    arm_weights,
    pseudo_values,
    pseudo_values_by_arm,
    short_arms,
)

__all__ = [
    "MEASURES",
    "ByCohort",
    "Curve",
    "Followed",
    "Horizon",
    "LogRank",
    "Measure",
    "arm_weights",
    "is_complete",
    "kaplan_meier",
    "log_rank",
    "pseudo_values",
    "pseudo_values_by_arm",
    "short_arms",
]
