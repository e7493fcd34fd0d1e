"""Why an estimate or an interval does not exist."""

from collections.abc import Mapping

import numpy as np

from iabtrial.results.document import ArmFlow
from iabtrial.results.phrases import quoted
from iabtrial.stats.inference import MIN_RANDOMISED
from iabtrial.stats.sensitivity import contrast_weights

MODEST_INFLATION = 4
"""Non-compliance that multiplies the variance by no more than this, as when half comply, is not what is to blame."""

TOO_LITTLE_RANDOMISED = (
    f"Fewer than {MIN_RANDOMISED} outcomes for each arm come from randomised assignments. The others were certain, "
    "because the policy ran without a floor or only one arm was open, and they carry no weight."
)
NEVER_COMPARED = "This arm and the control were never both possible for a randomised participant with an outcome."
NO_VARIATION = "Every outcome so far is the same, so their spread is unknown and no interval can be bounded."
TOO_WEAK = "Assignment makes too little difference to the treatments taken for the data to bound this effect."
TOO_FEW = "There are too few participants so far for the data to bound this effect."


def is_size_to_blame(flow: list[ArmFlow], arm: int) -> bool:
    """Whether a low first-stage F comes from a small sample, although assignment does change the treatment taken."""
    counts = np.array([each.received[:-1] for each in flow], float)
    weights = contrast_weights(counts, arm, 0)
    with_full_compliance = 2
    return bool(weights @ weights <= MODEST_INFLATION * with_full_compliance + 1e-9)


def unbounded(flow: list[ArmFlow], arm: int) -> str:
    return TOO_FEW if is_size_to_blame(flow, arm) else TOO_WEAK


def empty_arm(*arms: ArmFlow) -> str | None:
    for arm in arms:
        if not arm.with_outcome:
            return f"Nobody assigned “{arm.arm}” has an outcome."
    return None


def untaken(takers: Mapping[str, float]) -> str | None:
    for name, count in takers.items():
        if not count:
            return f"Nobody with an outcome took “{name}”."
    return None


def unidentified(flow: list[ArmFlow], arm: int) -> str:
    empty = [each.arm for each in flow if not each.analysed]
    if empty:
        return f"Nobody assigned {quoted(empty)} has both a treatment and an outcome."
    return (
        f"The arms took the treatments in proportions that cannot separate “{flow[arm].arm}” from “{flow[0].arm}” "
        "(the compliance matrix is singular)."
    )
