"""Conditional power: each open treatment's chance of going on to show efficacy, from the latest interim analysis."""

import math

from iabtrial.domain.trial.look import ReviewedLook
from iabtrial.results.document import ConditionalPower, UpcomingLook
from iabtrial.stats.plan.crossing import conditional_power, drift_for
from iabtrial.stats.plan.schedule import Plan

USUAL_POWER = 0.8
"""A design that states no `target_effect` is taken to be sized for the effect that it has this power to find."""


def conditional_powers(plan: Plan, latest: ReviewedLook, upcoming: list[UpcomingLook]) -> list[ConditionalPower]:
    """Each treatment is taken alone, with every later analysis on time and futility ignored."""
    if not upcoming or not 0 < latest.outcomes < plan.size:
        return []
    fractions = [plan.fraction(latest.outcomes), *(plan.fraction(each.outcomes) for each in upcoming)]
    boundaries = [each.boundary for each in upcoming]
    root_t = math.sqrt(fractions[0])
    usual_drift = _usual_drift(plan)

    found = []
    for comparison, se in zip(latest.comparisons, latest.standard_errors, strict=True):
        is_closed = comparison.arm in (*latest.closed_arms, *latest.dropped)
        if is_closed or comparison.z is None or not se:
            continue
        final_se = se * root_t
        effect = plan.margin + usual_drift * final_se if plan.target_effect is None else plan.target_effect
        power = ConditionalPower(
            arm=comparison.arm,
            design_effect=effect,
            is_stated=plan.target_effect is not None,
            under_design=conditional_power(comparison.z, fractions, boundaries, (effect - plan.margin) / final_se),
            under_trend=conditional_power(comparison.z, fractions, boundaries, comparison.z / root_t),
        )
        found.append(power)
    return found


def _usual_drift(plan: Plan) -> float:
    schedule = plan.schedule()
    return drift_for(USUAL_POWER, [each.fraction for each in schedule], [each.boundary for each in schedule])
