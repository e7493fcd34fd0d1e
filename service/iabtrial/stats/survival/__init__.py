"""Time to an event: Kaplan–Meier curves, pseudo-values, the log-rank test, and the rules for a plan's looks.

**The data.** `TrialData.outcome` holds each participant's time, NaN while there is none, and `TrialData.event` says
whether it ended in the event. `Settings.horizon` is the `Horizon`. The analysis turns these into pseudo-values, and
from there on treats them as any other outcome. Running sums cannot hold them, since each depends on the whole arm. So a
policy must have `takes_censored_outcomes`, and early stopping needs a plan.

**Complete follow-up.** A participant is pending until their treatment is known and `is_complete` holds: they have had
the event, or been followed to the horizon. Marking them missing or withdrawn also settles them, and must KEEP their
time so far, as a censored time. Dropping it would leave the events in and the event-free time out. A pending
participant's time so far is in `outcome` too. The final look comes as for any plan: when enrolment has ended and nobody
is pending, or at the lock. It covers everyone, and its `outcomes` is the number enrolled.

**An interim look covers a cohort:** the first n participants enrolled, where n is one of `Plan.interim_counts`. Its
`outcomes` is n, and its information fraction is n / size. Later participants take no part, whatever is known of them.
Events are reported at once and event-free follow-up late, so what is known of recent recruits is mostly their events.
A look at that would be biased, and would overstate its information. A cohort that has had the whole horizon has neither
fault, and successive cohorts add independent participants, as the boundaries assume. Loss to follow-up thins every
cohort alike, so it leaves the fraction as it is.

**It is due** when those of the cohort who are still pending are no more than the later participants who have been
followed to the horizon. With nobody pending, that is at once. A later recruit at the horizon shows, with no clock, that
the cohort has had its time. So people who are lost, and never marked so, delay a look but do not block it, and one
mistyped time cannot bring a look on. If several cohorts are ready, the largest makes one look.

    tally = empty_tally(plan)                                    # at most 49 counts, kept with the trial's progress
    tally = tally_after(plan, tally, sequence, before, after)    # at each change, from the two `Standing`s
    tally = tally_of(plan, settled, followed)                    # afresh, when an amendment moves the looks
    cohort = due_cohort(plan, tally, earlier)                    # None, or the `outcomes` of the look that is due
    look_at(data, settings, plan, earlier=earlier, final=False, cohort=cohort)       # in results.look; give it everyone
"""

from iabtrial.stats.survival.curves import Curve, kaplan_meier
from iabtrial.stats.survival.logrank import LogRank, log_rank
from iabtrial.stats.survival.maturity import (
    Standing,
    due_cohort,
    empty_tally,
    is_complete,
    is_followed_to,
    mature_cohort,
    tally_after,
    tally_of,
)
from iabtrial.stats.survival.pseudo import (
    MEASURES,
    Horizon,
    Measure,
    arm_weights,
    pseudo_values,
    pseudo_values_by_arm,
    short_arms,
)

__all__ = [
    "MEASURES",
    "Curve",
    "Horizon",
    "LogRank",
    "Measure",
    "Standing",
    "arm_weights",
    "due_cohort",
    "empty_tally",
    "is_complete",
    "is_followed_to",
    "kaplan_meier",
    "log_rank",
    "mature_cohort",
    "pseudo_values",
    "pseudo_values_by_arm",
    "short_arms",
    "tally_after",
    "tally_of",
]
