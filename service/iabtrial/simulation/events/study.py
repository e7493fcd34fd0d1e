"""What a design study checks, and reports, when its population has event times."""

from collections.abc import Sequence
from typing import Any

from iabtrial.domain.design.spec import Design
from iabtrial.errors import InvalidInput
from iabtrial.simulation import scenarios
from iabtrial.simulation.populations.event_times import EventPopulation

_MOST_AWAITED = 0.4
"""When this share of a trial is in follow-up at once, a usual stop comes after most are enrolled."""


def with_trials_horizon(population: EventPopulation, design: Design) -> EventPopulation:
    """The population with the trial's measure and unit, once their horizons are known to agree."""
    wanted = design.outcome.resolved()
    unit = population.follow_up.unit or wanted["unit"]
    if (wanted["horizon"], wanted["unit"]) != (population.horizon.time, unit):
        raise InvalidInput(
            f"The trial's horizon is {wanted['horizon']:g} {wanted['unit']}, but that of population {population.name} "
            f"is {population.horizon.time:g} {unit}. Give both the same."
        )
    return population.with_follow_up(measure=wanted["measure"], unit=unit)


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
        if policy.needs_running_sums:
            raise InvalidInput(
                f"{policy.name} learns from each outcome as it comes, so it cannot use censored times. "
                "Use 2sls-optimal, uniform or permuted-block."
            )


def with_events(document: dict[str, Any], population: EventPopulation) -> dict[str, Any]:
    """The design document, with the population as its own file has it."""
    figures = ("name", "complier_share", "compliance", "itt_means", "treatment_means", "best")
    described = {name: document["population"][name] for name in figures}
    described |= population.events.model_dump(mode="json", exclude_none=True)
    warnings = [_reworded(each) for each in document["warnings"]]
    warnings += _warnings(population, document["participants"], document["design"])
    return document | {"population": described, "warnings": warnings}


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
