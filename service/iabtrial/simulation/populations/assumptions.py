"""A population from what a clinician knows: how people fare on each treatment, and who takes what."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from iabtrial.errors import InvalidInput
from iabtrial.simulation.populations.event_times import EventPopulation
from iabtrial.simulation.populations.file import YES_NO_NOISE, FollowUp
from iabtrial.simulation.populations.numbers import NumberPopulation
from iabtrial.stats.data import MAX_ARMS, Floats
from iabtrial.text import choose, fold
from iabtrial.values import distinct, parse

_NAME = "as stated"
_DESCRIPTION = "Made from the stated outcomes and shares. Those who do not comply are taken to be like the others."
_ROUNDING = 1e-9
_NEVER_PERCENTAGES = ("--median", "--hazard-ratio")
"""A hazard ratio of 30% could be meant as 0.3 or as 0.7."""
_NEEDED = {
    "horizon": "--horizon, the time at which the arms are compared, such as 365 for a year in days",
    "recruitment_rate": "--recruitment-rate, the participants enrolled in each unit of time, such as 0.5 a day",
}

ArmShares = tuple[str, list[float]]
"""An arm, and the share event-free on its treatment at evenly spaced times up to the horizon."""


@dataclass(frozen=True, kw_only=True)
class Assumptions:
    """Each text is `ARM=NUMBER`, and the first arm is the control."""

    means: Sequence[str] = ()
    sd: float | None = None
    rates: Sequence[str] = ()
    event_free: Sequence[str] = ()
    """These may also be `ARM=SHARE/SHARE/...`."""
    medians: Sequence[str] = ()
    hazard_ratios: Sequence[str] = ()
    takes: Sequence[str] = ()
    """These may also be `ARM:TREATMENT=SHARE`."""

    @property
    def has_numbers(self) -> bool:
        return bool(self.means or self.rates) or self.sd is not None

    @property
    def has_times(self) -> bool:
        return bool(self.event_free or self.medians or self.hazard_ratios)

    def number_population(self) -> NumberPopulation:
        noise = self._noise()
        outcomes = [_number("--mean", text) for text in self.means] or [_share("--rate", text) for text in self.rates]
        document = self._document("--mean" if self.means else "--rate", [arm for arm, _ in outcomes])
        for each in document["types"]:
            each["means"] = [value for _, value in outcomes]
        return NumberPopulation(_NAME, document | {"noise": noise})

    def event_population(self, follow_up: Mapping[str, object]) -> EventPopulation:
        if self.has_numbers:
            raise InvalidInput("--mean, --sd and --rate are not for a time to an event. Give one kind of outcome.")
        if bool(self.event_free) == bool(self.medians):
            raise InvalidInput("Say how the control fares, with --event-free or with --median, but not both.")
        option = "--event-free" if self.event_free else "--median"
        for field, wanted in _NEEDED.items():
            if field not in follow_up:
                raise InvalidInput(f"{option} needs {wanted}.")
        horizon = parse(FollowUp, dict(follow_up)).horizon

        curves = list(map(_from_shares, self.event_free)) or [_from_median(text, horizon) for text in self.medians]
        _, control = curves[0]
        curves += [_from_hazard_ratio(text, control) for text in self.hazard_ratios]
        document = self._document(f"{option} or --hazard-ratio", [arm for arm, _ in curves])
        document |= {"event_free": [shares for _, shares in curves], "follow_up": dict(follow_up)}
        return EventPopulation(_NAME, document)

    def _document(self, option: str, arms: list[str]) -> dict[str, Any]:
        """The population's file, but for its outcomes."""
        if not 2 <= len(arms) <= MAX_ARMS:
            raise InvalidInput(f"Give {option} for each of 2 to {MAX_ARMS} arms, control first.")
        try:
            distinct(arms, "arm")
        except ValueError as error:
            raise InvalidInput(str(error)) from None
        return {"description": _DESCRIPTION, "arms": arms, "types": _types(arms, _compliance(arms, self.takes))}

    def _noise(self) -> dict[str, Any]:
        if self.means and self.rates:
            raise InvalidInput("Give --mean for a measured outcome, or --rate for a yes/no one, but not both.")
        if self.rates:
            if self.sd is not None:
                raise InvalidInput("A yes/no outcome's spread follows from its rates, so leave out --sd.")
            return {"kind": YES_NO_NOISE}
        if self.sd is None or not 0 < self.sd < np.inf:
            raise InvalidInput("--mean needs --sd, a positive number: the standard deviation on one treatment.")
        return {"kind": "normal", "sd": self.sd}


def _number(option: str, text: str) -> tuple[str, float]:
    name, _, number = text.rpartition("=")
    number = number.strip()
    try:
        value = float(number.removesuffix("%"))
    except ValueError:
        value = np.nan
    is_percentage = number.endswith("%")
    if not name.strip() or not np.isfinite(value) or (is_percentage and option in _NEVER_PERCENTAGES):
        raise InvalidInput(f"{option} takes an arm and a number, as in {option} drug=0.7, not {text!r}.")
    if is_percentage and option != "--mean":
        value /= 100
    return name.strip(), value


def _share(option: str, text: str) -> tuple[str, float]:
    name, value = _number(option, text)
    if not 0 <= value <= 1:
        raise InvalidInput(f"{option} {text}: give a share from 0 to 1, such as 0.7, or a percentage, such as 70%.")
    return name, value


def _positive(option: str, text: str) -> tuple[str, float]:
    name, value = _number(option, text)
    if value <= 0:
        raise InvalidInput(f"{option} {text}: give a number above 0.")
    return name, value


def _from_shares(text: str) -> ArmShares:
    name, equals, numbers = text.rpartition("=")
    points = [_share("--event-free", f"{name}{equals}{number}") for number in numbers.split("/")]
    return name.strip(), [share for _, share in points]


def _from_median(text: str, horizon: float) -> ArmShares:
    """With a constant hazard."""
    name, median = _positive("--median", text)
    return name, [0.5 ** (horizon / median)]


def _from_hazard_ratio(text: str, control: list[float]) -> ArmShares:
    name, ratio = _positive("--hazard-ratio", text)
    return name, [share**ratio for share in control]


def _cell(arms: list[str], name: str) -> tuple[int, int]:
    """The arm assigned and the treatment taken, from `ARM` or `ARM:TREATMENT`."""
    assigned, colon, taken = name.partition(":")
    if not colon or fold(name) in map(fold, arms):
        assigned = taken = name
    return arms.index(choose(assigned, arms, "arm")), arms.index(choose(taken, arms, "arm"))


def _compliance(arms: list[str], takes: Sequence[str]) -> Floats:
    """(m, m) the share of each arm who take each treatment."""
    stated = np.full((len(arms), len(arms)), np.nan)
    for text in takes:
        name, share = _share("--takes", text)
        cell = _cell(arms, name)
        if not np.isnan(stated[cell]):
            raise InvalidInput(f"--takes gives {name} twice.")
        stated[cell] = share

    compliance: Floats = np.nan_to_num(stated)
    for arm, name in enumerate(arms):
        rest = 1 - compliance[arm].sum()
        if rest < -_ROUNDING:
            raise InvalidInput(f"The shares of those assigned {name} add up to {1 - rest:g}, which is more than 1.")
        if rest <= _ROUNDING:
            continue
        # The rest take their own treatment, or else the control, or else the only other one.
        fallbacks = [arm, 0, 1] if len(arms) == 2 else [arm, 0]
        unstated = [treatment for treatment in fallbacks if np.isnan(stated[arm, treatment])]
        if not unstated:
            example = f"--takes {name}:TREATMENT={rest:.2g}"
            raise InvalidInput(f"Say what the other {rest:.0%} of those assigned {name} take, as in {example}.")
        compliance[arm, unstated[0]] = rest
    return compliance


def _types(arms: list[str], compliance: Floats) -> list[dict[str, Any]]:
    """Compliance types that give this compliance and as many compliers as it allows.

    People stand in a line from most to least willing, and each arm deals its treatments along it, its own first.
    """
    m = len(compliance)
    orders = [[arm, *(other for other in range(m) if other != arm)] for arm in range(m)]
    ends = [compliance[arm, order].cumsum() for arm, order in enumerate(orders)]
    cuts = np.unique(np.round([0.0, *np.concatenate(ends)], 8))
    types = []
    for start, stop in pairwise(cuts.tolist()):
        middle = (start + stop) / 2
        taken = [order[int((end[:-1] < middle).sum())] for order, end in zip(orders, ends, strict=True)]
        types.append({"share": round(stop - start, 8), "takes": [arms[index] for index in taken]})
    return types
