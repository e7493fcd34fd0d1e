"""Planned trials: looks at planned counts of outcomes, with a stated family-wise error. See docs/plans.md.

Everything is pure, and arrays have a first axis of R trials. The service passes one, and the simulator many.

    plan = spec.plan(arms=3, size=1500, higher_is_better=True)      # from domain.plan_spec.PlanSpec
    earlier = (150, 300)                                            # the outcomes at each look taken so far

    due = plan.next_look(earlier)             # outcomes at which an interim look is due; None if only the final is left
    fit = inference.contrasts(moments)        # of the estimand: for `itt`, with the arm in place of the treatment
    look = take_look(plan, fit, counts, outcomes=np.array([450]), earlier=earlier, open_arms=open_arms, final=False)
    DECISIONS[look.decision[0]], look.winner[0], look.shown[0], look.drop[0], look.low[0], look.high[0]

    ratio = optimal_target(plan, fit, counts, open_arms & ~look.drop)       # for `2sls-optimal`, until the next look
    target = rules.policy_target(ratio, assigned, t, open_arms)             # the ratio is its belief; None before one

`counts` is (R, m, m): the outcomes by arm assigned and treatment taken. `plan.boundary` gives one look's boundary,
`plan.schedule` those of the looks taken and still to come, and `plan_interval` the interval of any fit at a boundary.
The last bits of a z or a ratio may differ between machines, so store them, and compare them with a tolerance.
"""

from iabtrial.stats.plan.look import DECISIONS, Decision, Verdicts, plan_interval, take_look, z_scores
from iabtrial.stats.plan.schedule import Plan, PlannedLook
from iabtrial.stats.plan.spending import Spending, boundaries
from iabtrial.stats.plan.target import optimal_target

__all__ = [
    "DECISIONS",
    "Decision",
    "Plan",
    "PlannedLook",
    "Spending",
    "Verdicts",
    "boundaries",
    "optimal_target",
    "plan_interval",
    "take_look",
    "z_scores",
]
