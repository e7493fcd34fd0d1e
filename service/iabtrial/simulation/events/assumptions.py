"""An event-time population from what a clinician knows: how people fare on each treatment, and who takes what."""

from collections.abc import Mapping, Sequence

from iabtrial.errors import InvalidInput
from iabtrial.simulation.assumptions import NAME, stated_arms, stated_number, stated_share, stated_types
from iabtrial.simulation.populations.event_file import FollowUp
from iabtrial.simulation.populations.event_times import EventPopulation
from iabtrial.values import parse

_NEEDED = {
    "horizon": "--horizon, the time at which the arms are compared, such as 365 for a year in days",
    "recruitment_rate": "--recruitment-rate, the participants enrolled in each unit of time, such as 0.5 a day",
}

Curve = tuple[str, list[float]]
"""An arm, and the share event-free on its treatment at evenly spaced times up to the horizon."""


def stated_events(
    *,
    event_free: Sequence[str],
    medians: Sequence[str],
    hazard_ratios: Sequence[str],
    takes: Sequence[str],
    follow_up: Mapping[str, object],
) -> EventPopulation:
    """Each text is `ARM=NUMBER`, and the first arm is the control. `event_free` may also hold `ARM=SHARE/SHARE/...`."""
    if bool(event_free) == bool(medians):
        raise InvalidInput("Say how the control fares, with --event-free or with --median, but not both.")
    option = "--event-free" if event_free else "--median"
    for field, wanted in _NEEDED.items():
        if field not in follow_up:
            raise InvalidInput(f"{option} needs {wanted}.")
    horizon = parse(FollowUp, dict(follow_up)).horizon

    curves = [_from_shares(text) for text in event_free] or [_from_median(text, horizon) for text in medians]
    _, control = curves[0]
    curves += [_from_hazard_ratio(text, control) for text in hazard_ratios]
    arms = stated_arms(f"{option} or --hazard-ratio", [arm for arm, _ in curves])
    document = {
        "description": "Made from the stated figures. Those who do not comply are taken to be like the others.",
        "arms": arms,
        "event_free": [shares for _, shares in curves],
        "follow_up": dict(follow_up),
        "types": stated_types(arms, takes),
    }
    return EventPopulation(NAME, document)


def _from_shares(text: str) -> Curve:
    name, equals, numbers = text.rpartition("=")
    points = [stated_share("--event-free", f"{name}{equals}{number}") for number in numbers.split("/")]
    return name.strip(), [share for _, share in points]


def _from_median(text: str, horizon: float) -> Curve:
    """With a constant hazard."""
    name, median = _positive("--median", text)
    return name, [0.5 ** (horizon / median)]


def _from_hazard_ratio(text: str, control: list[float]) -> Curve:
    name, ratio = _positive("--hazard-ratio", text)
    return name, [share**ratio for share in control]


def _positive(option: str, text: str) -> tuple[str, float]:
    name, value = stated_number(option, text)
    if value <= 0:
        raise InvalidInput(f"{option} {text}: give a number above 0.")
    return name, value
