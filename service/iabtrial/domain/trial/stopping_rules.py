"""When a trial meets a stopping rule. It reads only running sums, so its cost never grows."""

from typing import NamedTuple

from iabtrial.domain.trial.state import Trial
from iabtrial.stats.inference import contrasts
from iabtrial.stats.stopping import Crossing, crossing_without_safeguards, safe_crossing


class RuleMet(NamedTuple):
    rule: str
    arm: str | None


def check_is_due(trial: Trial, outcomes_before: int) -> bool:
    """Whether the number of outcomes has since passed a multiple of `look_every`. A plan replaces these checks."""
    if trial.design.plan is not None:
        return False
    every = trial.design.stopping_rule.look_every
    return trial.sums.outcomes() // every > outcomes_before // every


def newly_met(trial: Trial) -> RuleMet | None:
    """The rule that the data meet now, unless it was met before: the DMC has then already weighed it."""
    rule = trial.design.stopping_rule
    if trial.sums.outcomes() < rule.min_outcomes:
        return None
    crossing = safe_crossing(rule, trial.sums.bases(), assigned=trial.enrolled, open_arms=trial.open_arms)
    return _if_new(trial, crossing)


def newly_met_in_format_1(trial: Trial) -> RuleMet | None:
    """The rule that is newly met by the main estimate alone, with no safeguards. Only format 1 judged it so."""
    rule = trial.design.stopping_rule
    moments, _ = trial.sums.centred("moments")
    fit = contrasts(moments[None])
    return _if_new(trial, crossing_without_safeguards(rule, fit, assigned=trial.enrolled, open_arms=trial.open_arms))


def must_be_recorded(trial: Trial) -> bool:
    """Whether a check now must find a rule met. A format 1 ledger does not say if safeguards applied, so both must."""
    if newly_met(trial) is None:
        return False
    return trial.format > 1 or newly_met_in_format_1(trial) is not None


def _if_new(trial: Trial, crossing: Crossing | None) -> RuleMet | None:
    if crossing is None:
        return None
    arm = None if crossing.arm is None else trial.design.arms[crossing.arm]
    met = RuleMet(crossing.rule, arm)
    earlier = [RuleMet(each["rule"], each["arm"]) for each in trial.crossings]
    return None if met in earlier else met
