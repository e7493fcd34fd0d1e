"""What a reader must know about how a design was simulated. Each function gives messages by code."""

import math

import numpy as np

from iabtrial.domain.design.spec import Design
from iabtrial.errors import InvalidInput
from iabtrial.simulation.engine.scenario import MAX_STRATA
from iabtrial.simulation.populations.base import Population
from iabtrial.simulation.populations.matching import design_baseline
from iabtrial.text import fold

_MOST_OUT_OF_RANGE = 0.05
"""Normal noise has no ends, so a few simulated outcomes may fall outside the trial's range without a warning."""
_MOST_AWAITED = 0.4
"""When this share of a trial is in follow-up at once, a usual stop comes after most are enrolled."""


def about_arms(design: Design, population: Population) -> dict[str, str]:
    """`population` is as it was given, before its arms were matched."""
    if sorted(map(fold, design.arms)) == sorted(map(fold, population.arms)):
        return {}
    pairs = ", ".join(f"{ours} = {theirs}" for ours, theirs in zip(design.arms, population.arms, strict=True))
    return {"arms_matched_in_order": f"The trial's arms were matched to the population's in order: {pairs}."}


def about_learning(design: Design, participants: int, delay: int) -> dict[str, str]:
    if design.rules.burn_in >= participants:
        return {"burn_in_only": "The burn-in covers every participant, so no policy gets to adapt."}
    if delay >= participants - 1:
        return {"outcomes_too_late": "No outcome arrives before enrolment ends, so no policy can learn."}
    return {}


def about_baseline(design: Design, population: Population) -> dict[str, str]:
    found = {}
    if design.stratify_by_site and not design.sites and "site" not in map(fold, population.baseline):
        found["sites_unknown"] = "The trial stratifies by site but lists no sites, so one site was simulated."
    recorded = set(map(fold, design_baseline(design, population))) if population.baseline else set()
    unused = [name for name in population.baseline if fold(name) not in recorded]
    if unused:
        found["baseline_unused"] = f"The trial neither balances on nor adjusts for: {', '.join(unused)}."
    if design.covariates and not design.plan:
        found["not_adjusted"] = "Only a group-sequential design adjusts for covariates, so these are unadjusted."
    elif design.adjusted_for and not population.baseline:
        found["baseline_unrelated"] = (
            "The population has no `baseline`, so the trial's strata and covariates are taken to be unrelated to "
            "outcomes, and adjusting for them saves nothing."
        )
    strata = math.prod(design.level_counts)
    if strata > MAX_STRATA and design.balance is None:
        found["many_strata"] = f"The trial has {strata:,} strata, and {MAX_STRATA:,} were simulated."
    return found


def about_analyses(design: Design, outcomes: int, *, regret_only: bool) -> dict[str, str]:
    if design.plan and regret_only:
        return {"regret_needs_looks": "Regrets depend on the interim analyses, so --regret-only has no effect."}
    fewest = design.stopping_rule.min_outcomes
    if design.plan or regret_only or outcomes >= fewest:
        return {}
    message = (
        f"No stopping rule is checked before {fewest:,} outcomes, and this trial expects {outcomes:,}, so the rules "
        "have no power. Read the power of the final test instead, or add --plan."
    )
    return {"no_look": message}


def about_range(design: Design, population: Population) -> dict[str, str]:
    """Put evenly spaced quantiles of each arm's outcomes to the check that the service makes."""
    kind = design.outcome_kind
    types, noise, _ = population.sample(10_000, seed=0)
    shares, refusal = [], ""
    for arm in range(len(population.arms)):
        quantiles = np.sort(population.respond(types, noise, arm).outcome)[5::10]
        refused = 0
        for value in kind.from_population(quantiles).tolist():
            try:
                kind.check_value(value)
            except InvalidInput as error:
                refused += 1
                refusal = error.message
        shares.append(refused / len(quantiles))
    if max(shares) <= _MOST_OUT_OF_RANGE:
        return {}
    message = (
        f"The service would refuse {np.mean(shares):.0%} of this population's outcomes, as in “{refusal}” These "
        "figures may not describe this trial: check the population's units."
    )
    return {"outside_range": message}


def about_follow_up(design: Design, population: Population, participants: int) -> dict[str, str]:
    follow_up = population.follow_up
    if follow_up is None or design.plan is None:
        return {}
    found = {}
    awaited = (follow_up.horizon + follow_up.report_delay) * follow_up.recruitment_rate
    if design.plan.looks != 1 and awaited > _MOST_AWAITED * participants:
        found["recruitment_outruns_follow_up"] = (
            f"About {min(awaited, participants):,.0f} participants are enrolled in the time that it takes to follow "
            "one to the horizon. Interim analyses can shorten this trial, but they will save few participants."
        )
    if not design.outcome.higher_is_better:
        found["sooner_is_better"] = (
            "Lower is better here, so the event is taken to be good, such as recovery. For death or relapse, a longer "
            "event-free time is better: leave out --lower-is-better."
        )
    return found
