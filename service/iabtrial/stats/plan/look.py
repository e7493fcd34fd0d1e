"""One interim or final analysis: from the estimates and their variances to a decision."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from iabtrial.stats.data import Bools, Floats, Ints
from iabtrial.stats.inference import Contrasts
from iabtrial.stats.plan.schedule import Plan
from iabtrial.stats.plan.target import arm_weights
from iabtrial.stats.safeguards import Basis, backwards
from iabtrial.stats.sensitivity import Claim, claim

Decision = Literal["continue", "efficacy", "futility", "not_shown"]
DECISIONS: tuple[Decision, ...] = ("continue", "efficacy", "futility", "not_shown")

UNSEEN_EVENTS = 2
"""With a yes/no outcome and a margin, the variance allows for this many more events than were seen."""
NEEDED_ABOVE = 0.1
"""An arm is needed for another treatment's effect when it carries more than this share of that contrast's weight."""


@dataclass(frozen=True)
class Verdicts:
    """One analysis in each of R trials. Arrays of shape (R, m − 1) have a column for each active treatment."""

    boundary: Floats
    """(R,) the efficacy boundary."""
    futility_boundary: Floats
    """(R,) the non-binding futility boundary, or NaN where this analysis has none."""
    z: Floats
    """(R, m − 1) positive where the treatment is ahead of the margin. NaN where it is not estimable."""
    low: Floats
    """(R, m − 1) the repeated confidence interval for treatment minus control, as measured. May be infinite."""
    high: Floats
    rejected: Bools
    """(R, m − 1) whether an open treatment's null hypothesis is rejected: its interval is wholly beyond the margin."""
    withheld: Bools
    """(R, m − 1) whether it crossed a boundary, for efficacy or futility, but failed a safeguard."""
    backwards: Bools
    """(R, m − 1) whether its first stage has the wrong sign."""
    futile: Bools
    """(R, m − 1) whether an open treatment is below the futility boundary."""
    decision: Ints
    """(R,) an index into DECISIONS."""
    winner: Ints
    """(R,) the arm of the selected treatment, or −1 unless the decision is efficacy."""
    shown: Bools
    """(R, m − 1) the treatments whose efficacy the decision shows."""
    drop: Bools
    """(R, m) the arms to close now. The control is never among them."""


def z_scores(plan: Plan, fit: Contrasts) -> Floats:
    """(R, m − 1) each treatment's z against the margin: the highest boundary at which its interval excludes it."""
    return plan.sign * _with_unseen_events(plan, fit).z(plan.sign * plan.margin)[:, : plan.arms - 1]


def difference_with_z(plan: Plan, fit: Contrasts, z: float) -> Floats:
    """(R, P) the difference, as measured, that the data are ahead of by this z. Infinite if there is none."""
    low, high = plan_interval(plan, fit, z)
    return low if plan.sign * z > 0 else high


def plan_interval(plan: Plan, fit: Contrasts, boundary: float | Floats) -> tuple[Floats, Floats]:
    """(R, P) the ends of each contrast's repeated confidence interval, at an analysis's efficacy boundary."""
    return _with_unseen_events(plan, fit).interval(np.square(boundary))


def unseen_squares(plan: Plan) -> float:
    """What the events that a test allows for, beyond those seen, add to the sum of squared residuals."""
    if not plan.rests_on_events or plan.margin == 0:
        return 0.0
    return UNSEEN_EVENTS * plan.event_size**2


def _with_unseen_events(plan: Plan, fit: Contrasts) -> Contrasts:
    """Add unseen events to the variances, for a test against a margin of an outcome that rests on events.

    When events are rare, a treatment that has had few by chance seems both safe and precisely measured. With no margin,
    the variance under the null hypothesis makes up for that. With one it does not.
    """
    unseen = unseen_squares(plan)
    if not unseen:
        return fit
    added = unseen * fit.mean_square_weight
    robust = fit.robust._replace(level=fit.robust.level + added)
    pooled = fit.pooled._replace(level=fit.pooled.level + added)
    return replace(fit, robust=robust, pooled=pooled)


def take_look(
    plan: Plan,
    fit: Contrasts,
    counts: Floats,
    *,
    outcomes: Ints,
    earlier: Sequence[int],
    open_arms: Bools,
    final: bool,
    must_also_hold: Sequence[Basis] = (),
) -> Verdicts:
    """The analysis at (R,) outcomes, in trials whose earlier analyses were at the same counts.

    `open_arms` is (m,) or (R, m). A closed treatment is never selected, and never holds a decision back. A boundary
    counts as crossed only if it is in every analysis set of `must_also_hold` too, with no first stage of wrong sign.
    """
    treatments = plan.arms - 1
    is_open = np.broadcast_to(open_arms[..., 1:], (len(outcomes), treatments))
    boundary, futility_boundary = _boundaries(plan, earlier, outcomes, final)

    z = z_scores(plan, fit)
    above_efficacy = is_open & (z > boundary[:, None])
    below_futility = is_open & (z < futility_boundary[:, None])
    wrong_way = np.zeros(z.shape, bool)
    if plan.estimand == "effect":
        for each in (counts, *(other.counts for other in must_also_hold)):
            wrong_way |= backwards(each)
    rejected = above_efficacy & ~wrong_way
    futile = below_futility & ~wrong_way
    for other in must_also_hold:
        other_z = z_scores(plan, other.fit)
        rejected &= other_z > boundary[:, None]
        futile &= other_z < futility_boundary[:, None]

    if final:
        # The best of the treatments that crossed the efficacy boundary is selected.
        candidates = rejected
        otherwise: Decision = "not_shown"
    else:
        # The trial stops early only if the treatment that leads on its estimate has crossed.
        candidates = is_open & ~np.isnan(z)
        otherwise = "continue"
    advantage = plan.sign * fit.estimate[:, :treatments]
    leader = np.where(candidates, advantage, -np.inf).argmax(axis=1)
    efficacy = rejected[np.arange(len(leader)), leader]
    all_futile = futile.any(axis=1) & (futile == is_open).all(axis=1)

    decision = np.full(len(outcomes), DECISIONS.index(otherwise))
    decision[all_futile] = DECISIONS.index("futility")
    decision[efficacy] = DECISIONS.index("efficacy")

    drop = np.zeros((len(outcomes), plan.arms), bool)
    if plan.drop_arms:
        continuing = decision == DECISIONS.index("continue")
        drop[:, 1:] = continuing[:, None] & futile & ~_needed(plan, counts, is_open & ~futile)

    low, high = plan_interval(plan, fit, boundary)
    return Verdicts(
        boundary=boundary,
        futility_boundary=futility_boundary,
        z=z,
        low=low[:, :treatments],
        high=high[:, :treatments],
        rejected=rejected,
        withheld=(above_efficacy & ~rejected) | (below_futility & ~futile),
        backwards=wrong_way,
        futile=futile,
        decision=decision,
        winner=np.where(efficacy, leader + 1, -1),
        shown=rejected & efficacy[:, None],
        drop=drop,
    )


def efficacy_claim(plan: Plan, basis: Basis, arm: int, boundary: float) -> Claim:
    """The claim that a treatment's z, in the first trial, is above the efficacy boundary."""
    return claim(basis.counts[0], arm, 0, _lead(plan, basis.fit, arm, boundary))


def futility_claim(plan: Plan, basis: Basis, arm: int, futility_boundary: float) -> Claim:
    """The claim that a treatment's z, in the first trial, is below the futility boundary."""
    return claim(basis.counts[0], 0, arm, -_lead(plan, basis.fit, arm, futility_boundary))


def _lead(plan: Plan, fit: Contrasts, arm: int, z: float) -> float:
    """How far above the margin the confidence limit at z is: the worse limit for a positive z, else the better."""
    return float(plan.sign * difference_with_z(plan, fit, z)[0, arm - 1] - plan.margin)


def _boundaries(plan: Plan, earlier: Sequence[int], outcomes: Ints, final: bool) -> tuple[Floats, Floats]:
    """(R,) each trial's boundaries for efficacy and for futility, worked out once for each count of outcomes."""
    distinct, position = np.unique(outcomes, return_inverse=True)
    efficacy = [plan.boundary(earlier, count, final=final) for count in distinct.tolist()]
    if final:
        return np.array(efficacy)[position], np.full(len(outcomes), np.nan)
    futility = [plan.futility_boundary(earlier, count) for count in distinct.tolist()]
    return np.array(efficacy)[position], np.array(futility, float)[position]


def _needed(plan: Plan, counts: Floats, promising: Bools) -> Bools:
    """(R, m − 1) whether each active arm helps to identify the effect of one of the promising treatments."""
    relies_on = np.abs(arm_weights(plan, counts)[:, :, 1:]) > NEEDED_ABOVE
    return np.asarray((relies_on & promising[:, :, None]).any(axis=1))
