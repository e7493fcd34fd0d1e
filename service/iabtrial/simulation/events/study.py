"""What a design study checks, and reports, when its population has event times."""

from collections.abc import Sequence
from typing import Any

from iabtrial.domain.design import Design
from iabtrial.errors import InvalidInput
from iabtrial.simulation import scenarios
from iabtrial.simulation.events.population import EventPopulation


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
    warnings = [*document["warnings"], *_warnings(population, document["participants"], design)]
    return document | {"population": described, "design": design, "warnings": warnings}


def _warnings(population: EventPopulation, participants: int, design: dict[str, Any]) -> list[dict[str, str]]:
    follow_up = population.follow_up
    found = {}
    if design["plan"]["looks"] != 1 and follow_up.horizon * follow_up.recruitment_rate > 0.7 * participants:
        found["recruitment_outruns_follow_up"] = (
            "Most participants are enrolled before anyone reaches the horizon. Looks can shorten this trial, but they "
            "will save few participants, and allocation has little chance to adapt."
        )
    if design.get("covariates") or design.get("strata"):
        found["not_adjusted"] = "Event times are simulated without adjustment, so power may be understated."
    return [{"code": code, "message": message} for code, message in found.items()]
