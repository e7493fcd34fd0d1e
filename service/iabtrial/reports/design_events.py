"""What a design study with a time to an event adds: the trial's duration, and the follow-up that was assumed."""

from collections.abc import Callable
from typing import Any

from iabtrial.reports.design_figures import number


def has_events(document: dict[str, Any]) -> bool:
    return "follow_up" in document["population"]


def _time(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def duration_sentences(document: dict[str, Any]) -> list[str]:
    if not has_events(document):
        return []
    planned, conventional = document["results"][0], document["results"][-1]
    unit = document["design"]["outcome"]["unit"]
    return [
        f"From its first enrolment, the planned trial takes {_time(planned['duration']['mean'])} {unit} on average to "
        f"reach its conclusion, and the conventional one {_time(conventional['duration']['mean'])}."
    ]


def duration_figures(document: dict[str, Any]) -> dict[str, Callable[[dict[str, Any]], str]]:
    if not has_events(document):
        return {}
    follow_up = document["population"]["follow_up"]
    after_the_last = follow_up["horizon"] + 2 * follow_up["report_delay"]

    def longest(result: dict[str, Any]) -> str:
        return _time((result["participants"] - 1) / follow_up["recruitment_rate"] + after_the_last)

    unit = follow_up["unit"]
    return {
        f"Longest duration, {unit}": longest,
        f"Mean duration, {unit}": lambda result: number(result["duration"]),
        f"Mean time recruiting, {unit}": lambda result: number(result["recruitment_time"]),
    }


def means_label(population: dict[str, Any]) -> str:
    if "follow_up" not in population:
        return "Event rates" if population["noise"]["kind"] == "binary" else "Means"
    return "Event-free shares" if population["follow_up"]["measure"] == "event_free" else "Restricted means"


def follow_up_settings(document: dict[str, Any]) -> dict[str, str]:
    if not has_events(document):
        return {}
    population = document["population"]
    follow_up = population["follow_up"]
    unit = follow_up["unit"]
    return {
        "Outcomes": f"time to an event, horizon {follow_up['horizon']:g} {unit}, {100 * follow_up['lost']:g}% lost, "
        f"event-free reports {follow_up['report_delay']:g} {unit} late on average, drift {population['drift']:g}",
        "Recruitment": f"{follow_up['recruitment_rate']:g} a {unit.removesuffix('s')}",
    }
