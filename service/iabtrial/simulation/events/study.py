"""What a design study checks, and reports, when its population has event times."""

from collections.abc import Sequence
from typing import Any

from iabtrial.domain.design import Design
from iabtrial.errors import InvalidInput
from iabtrial.results.document import Settings
from iabtrial.simulation import scenarios
from iabtrial.simulation.events.population import EventPopulation
from iabtrial.simulation.populations import EVENT_POPULATION_NAMES, Population

_MOST_AWAITED = 0.4
"""When this share of a trial is in follow-up at once, a usual stop comes after most are enrolled."""


def with_trials_horizon(population: Population, design: Design) -> Population:
    """The population with the trial's measure, once their kinds of outcome and their horizons are known to agree."""
    wanted = Settings.of(design).horizon
    if wanted is None:
        return population
    if not isinstance(population, EventPopulation):
        raise InvalidInput(
            f"The trial's outcome is a time to an event, but population {population.name} has no event times. Give "
            f"--event-free, or one of {', '.join(EVENT_POPULATION_NAMES)}."
        )
    if wanted.time != population.horizon.time:
        raise InvalidInput(
            f"The trial's horizon is {wanted.time:g}, but that of population {population.name} is "
            f"{population.horizon.time:g}. Give both the same."
        )
    return population.with_follow_up(measure=wanted.measure)


def check_study(design: Design, policies: Sequence[str], participants: int, delay: int) -> None:
    if design.plan is None:
        raise InvalidInput("With a time to an event, only a plan can stop a trial, so there is no power. Add --plan.")
    if delay:
        raise InvalidInput(
            "With a time to an event, the horizon and the recruitment rate set the delay. Leave out --delay, and give "
            "--report-delay for reports that come late."
        )
    for spec in policies:
        policy = scenarios.variant(design, spec, participants).rules.policy
        if not policy.takes_censored_outcomes:
            raise InvalidInput(
                f"{policy.name} learns from each outcome as it comes, so it cannot use censored times. "
                "Use 2sls-optimal, uniform or permuted-block."
            )


def outcome_fields(population: EventPopulation) -> dict[str, Any]:
    """What a trial on this population has under `outcome`."""
    return {"kind": "time_to_event", "horizon": population.horizon.time, "measure": population.horizon.measure}


def with_events(document: dict[str, Any], population: EventPopulation) -> dict[str, Any]:
    """The design document, with the population as its own file has it."""
    figures = ("name", "complier_share", "compliance", "itt_means", "treatment_means", "best")
    described = {name: document["population"][name] for name in figures}
    described |= population.events.model_dump(mode="json", exclude_none=True)
    design = document["design"] | {"outcome": document["design"]["outcome"] | outcome_fields(population)}
    warnings = [_reworded(each) for each in document["warnings"]]
    warnings += _warnings(population, document["participants"], design)
    return document | {"population": described, "design": design, "warnings": warnings}


def _reworded(warning: dict[str, str]) -> dict[str, str]:
    if warning["code"] != "baseline_unrelated":
        return warning
    return warning | {
        "message": "Event times are simulated without adjustment, which may give the real trial more power."
    }


def _warnings(population: EventPopulation, participants: int, design: dict[str, Any]) -> list[dict[str, str]]:
    follow_up = population.follow_up
    found = {}
    awaited = (follow_up.horizon + follow_up.report_delay) * follow_up.recruitment_rate
    if design["plan"]["looks"] != 1 and awaited > _MOST_AWAITED * participants:
        found["recruitment_outruns_follow_up"] = (
            f"About {min(awaited, participants):,.0f} participants are enrolled in the time that it takes to follow "
            "one to the horizon. Looks can shorten this trial, but they will save few participants."
        )
    if not design["outcome"]["higher_is_better"]:
        found["sooner_is_better"] = (
            "Lower is better here, so the event is taken to be good, such as recovery. For death or relapse, a longer "
            "event-free time is better: leave out --lower-is-better."
        )
    return [{"code": code, "message": message} for code, message in found.items()]
