"""An event-time population from what a clinician knows: the share event-free on each treatment, and who takes what."""

from collections.abc import Mapping, Sequence

from iabtrial.errors import InvalidInput
from iabtrial.simulation.assumptions import NAME, stated_arms, stated_share, stated_types
from iabtrial.simulation.events.population import EventPopulation

_NEEDED = {
    "horizon": "--horizon, the time at which those shares hold, such as 365 for a year in days",
    "recruitment_rate": "--recruitment-rate, the participants enrolled in each unit of time, such as 0.5 a day",
}


def stated_events(event_free: Sequence[str], takes: Sequence[str], follow_up: Mapping[str, object]) -> EventPopulation:
    """Each text is `ARM=SHARE`, or `ARM=SHARE/SHARE/...` for evenly spaced times up to the horizon."""
    for field, wanted in _NEEDED.items():
        if field not in follow_up:
            raise InvalidInput(f"--event-free needs {wanted}.")
    curves = [_curve(text) for text in event_free]
    arms = stated_arms("--event-free", [arm for arm, _ in curves])
    document = {
        "description": "Made from the stated shares. Those who do not comply are taken to be like the others.",
        "arms": arms,
        "event_free": [shares for _, shares in curves],
        "follow_up": dict(follow_up),
        "types": stated_types(arms, takes),
    }
    return EventPopulation(NAME, document)


def _curve(text: str) -> tuple[str, list[float]]:
    name, equals, numbers = text.rpartition("=")
    points = [stated_share("--event-free", f"{name}{equals}{number}") for number in numbers.split("/")]
    return name.strip(), [share for _, share in points]
